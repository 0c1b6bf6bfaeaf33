// Small helpers for lists of numbers.

export const range = (count) => Array.from({ length: count }, (_, i) => i);
export const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

// The least and the greatest of some numbers and of those in `including`. Missing and infinite ones do not count.
export function extent(values, including = [0]) {
  let [low, high] = [Infinity, -Infinity];
  for (const part of [values, including]) {
    for (const value of part) {
      if (!Number.isFinite(value)) continue;
      low = Math.min(low, value);
      high = Math.max(high, value);
    }
  }
  return low <= high ? [low, high] : [0, 0];
}

// The items of each key, in their order.
export function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (groups.has(key)) groups.get(key).push(item);
    else groups.set(key, [item]);
  }
  return groups;
}
