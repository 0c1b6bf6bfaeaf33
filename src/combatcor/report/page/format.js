// Numbers and names as text.

export const thousands = (value) => value.toLocaleString("en-US");
export const counted = (count, noun) => `${thousands(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share, digits = 0) => `${(100 * share).toFixed(digits)}%`;

export const brief = (value) =>
  Math.abs(value) >= 1e4 ? value.toLocaleString("en-US", { notation: "compact" }) : String(+value.toPrecision(3));

// Ids differ at their ends, so it is the middle that goes.
export const shorten = (text, most) =>
  text.length > most ? `${text.slice(0, (most - 1) >> 1)}…${text.slice(-(most >> 1))}`.toWellFormed() : text;

export function joined(names, most = 8) {
  const more = names.length > most ? [`${thousands(names.length - most)} more`] : [];
  return new Intl.ListFormat("en-GB").format([...names.slice(0, most), ...more]);
}

export function decimal(value) {
  if (Number.isNaN(value)) return "";
  return (Math.abs(value) >= 0.1 ? value.toFixed(2) : String(+value.toPrecision(2))).replace(/^-/, "−");
}

// P-values are kept as their heights in the volcano, −log10 p.
export function probability(height) {
  if (height > 300) return "< 1e-300";
  return height > 3 ? (10 ** -height).toExponential(1) : (10 ** -height).toPrecision(2);
}

// An end is infinite where the data set no bound, as beside a group without any reads.
export function interval(low, high) {
  if (Number.isNaN(low)) return "";
  if (low === -Infinity) return high === Infinity ? "any value" : `${decimal(high)} or less`;
  return high === Infinity ? `${decimal(low)} or more` : `${decimal(low)} to ${decimal(high)}`;
}

// Tell names that are repeated apart, so that a link can hold one.
export function distinct(names) {
  const counts = new Map();
  return names.map((name) => {
    counts.set(name, (counts.get(name) ?? 0) + 1);
    return counts.get(name) > 1 ? `${name} (${counts.get(name)})` : name;
  });
}
