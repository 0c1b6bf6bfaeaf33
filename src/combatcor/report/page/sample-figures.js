// Figures of a study's samples.

import { extent, groupBy, range } from "./arrays.js";
import { add, hint } from "./dom.js";
import {
  aboutSample,
  canvas,
  color,
  frame,
  fromZero,
  hangingText,
  legend,
  legendOf,
  marker,
  PALETTE,
  padded,
  SECOND_PALETTE,
  SHAPES,
  SOFT,
  widest,
} from "./draw.js";
import { brief, percent, shorten, thousands } from "./format.js";

export function design(box, { group, batch, design: counts }) {
  const table = add(add(box, "div", { class: "scroll tall" }), "table");
  const head = add(add(table, "thead"), "tr");
  add(head, "th", { class: "text" }, batch.name);
  for (const level of group.levels) add(head, "th", {}, level);
  const [body, most] = [add(table, "tbody"), extent(counts.flat())[1]];
  batch.levels.forEach((level, code) => {
    const row = add(body, "tr");
    add(row, "td", { class: "text" }, level);
    for (const ofGroup of counts) {
      add(row, "td", {}, ofGroup[code]).style.background = `rgb(0 114 178 / ${(0.35 * ofGroup[code]) / most})`;
    }
  });
}

// Move rising positions apart, within two bounds.
function spread(positions, gap, low, high) {
  const moved = [];
  for (const position of positions) moved.push(Math.max(position, moved.length ? moved.at(-1) + gap : low));
  return moved.map((position, i) => Math.min(position, high - gap * (moved.length - 1 - i)));
}

// A bar for each sample. Those that are `named` have their name at its tip.
export function sampleBars(box, study, values, yLabel, { named = [], height = 190, median = true } = {}) {
  const { group, samples } = study;
  const some = samples.length < study.n_samples ? `${samples.length} of ${thousands(study.n_samples)} ` : "";
  const names = samples.length * 12 <= box.clientWidth - 60 && median ? samples.map((name) => shorten(name, 16)) : [];
  const foot = names.length ? widest(names) + 10 : 22;
  const xLabel = names.length && !some ? "" : `${some}samples`;
  const spans = { x: [0, values.length], y: fromZero(extent(values), named.length ? 0.12 : 0.05), xTicks: [] };
  const { svg, x, y, right, bottom, across } = frame(box, { height: height + foot, ...spans, foot, xLabel, yLabel });
  const width = (x(1) - x(0)) * (values.length < 100 ? 0.8 : 1);
  names.forEach((name, i) => {
    hangingText(svg, x(i) + width / 2, bottom + 5, name);
  });
  values.forEach((value, i) => {
    if (value === null) return;
    const fill = color(group.codes[i], group.levels.length);
    const bar = add(svg, "rect", { x: x(i), y: y(Math.max(value, 0)), width, height: Math.abs(y(value) - y(0)), fill });
    hint(bar, `${samples[i]}: ${brief(value)}`);
  });
  const known = values.filter((value) => value !== null).sort((a, b) => a - b);
  if (median && known.length) across((known[known.length >> 1] + known[(known.length - 1) >> 1]) / 2);
  const highestFirst = [...named].sort((a, b) => values[b] - values[a]);
  const tips = highestFirst.map((sample) => y(values[sample]));
  spread(tips, 12, 12, y(0) - 14).forEach((tip, i) => {
    const [label, start] = [shorten(samples[highestFirst[i]], 20), x(highestFirst[i])];
    const isFlipped = start + width + widest([label]) + 4 > right;
    const place = {
      x: isFlipped ? start - 3 : start + width + 3,
      y: tip + 4,
      "text-anchor": isFlipped ? "end" : "start",
    };
    add(svg, "text", { ...place, class: "strong" }, label);
  });
}

export function pca(box, study, { scores: [first, second], shares }) {
  const { group, batch, subject, samples } = study;
  const [xLabel, yLabel] = shares.map((share, i) => `PC${i + 1}, ${percent(share)} of the variance`);
  const { svg, x, y } = frame(box, {
    height: 290,
    x: padded(extent(first)),
    y: padded(extent(second)),
    xLabel,
    yLabel,
  });
  const pixels = (sample) => [x(first[sample]), y(second[sample])];
  for (const members of subject ? groupBy(range(samples.length), (sample) => subject.codes[sample]).values() : []) {
    add(svg, "polyline", { points: members.map(pixels).join(" "), fill: "none", stroke: "#d3dae1" });
  }
  const isShaped = group.levels.length <= SHAPES.length;
  const [hue, palette] = batch ? [batch, SECOND_PALETTE] : [group, PALETTE];
  samples.forEach((name, sample) => {
    const fill = color(hue.codes[sample], hue.levels.length, palette);
    const point = marker(svg, ...pixels(sample), fill, isShaped ? group.codes[sample] : 0);
    hint(point, [name, ...aboutSample([group, batch, subject], sample)].join("\n"));
  });
  const shapes = group.levels.map((level, code) => [level, batch ? SOFT : color(code, group.levels.length), code]);
  if (isShaped) legend(box, shapes, group.name);
  else if (!batch) legendOf(box, group);
  legendOf(box, batch, SECOND_PALETTE);
}

// `shares` is text where there are none.
export function varianceShares(box, shares) {
  if (typeof shares === "string") {
    add(box, "p", {}, shares.replaceAll("`", ""));
    return;
  }
  const { terms, means } = shares;
  const fills = terms.map((_, i) => (i === terms.length - 1 ? "#d9dfe5" : color(i, terms.length - 1)));
  const svg = canvas(box, 48 * means.length);
  means.forEach((ofStage, stage) => {
    add(svg, "text", { x: 0, y: 48 * stage + 12, class: "strong" }, stage ? "After correction" : "As measured");
    let x = 0;
    ofStage.forEach((share, i) => {
      const width = share * box.clientWidth;
      hint(
        add(svg, "rect", { x, y: 48 * stage + 18, width, height: 24, fill: fills[i] }),
        `${terms[i]} ${percent(share)}`,
      );
      x += width;
    });
  });
  const label = (term, i) => `${term} ${means.map((ofStage) => percent(ofStage[i])).join(" → ")}`;
  legend(
    box,
    terms.map((term, i) => [label(term, i), fills[i]]),
  );
}
