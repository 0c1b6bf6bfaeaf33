// The numbers of cells. Each type has a row: its samples' shares on a log scale, and beside them its effect.

import { extent, groupBy, range } from "./arrays.js";
import { DATA } from "./data.js";
import { add, all, figure, hint, onPaper } from "./dom.js";
import { canvas, color, effectBar, GREY, GUIDE, INK, legend, padded, SOFT, ticks, widest } from "./draw.js";
import { brief, shorten } from "./format.js";
import { state } from "./state.js";

const ABUNDANCE = DATA.abundance;
const SHARES = new Map(ABUNDANCE?.shares.map(([name, samples, means]) => [name, { samples, means }]));

function axisBelow(svg, marks, label, { left, right, bottom }) {
  add(svg, "line", { x1: left, x2: right, y1: bottom, y2: bottom, stroke: GREY });
  for (const [x, text] of marks) add(svg, "text", { x, y: bottom + 14, "text-anchor": "middle" }, text);
  add(svg, "text", { x: (left + right) / 2, y: bottom + 30, "text-anchor": "middle" }, label);
}

function sharePanel(svg, { types, levels }, area) {
  const { left, right, bottom, rowHeight } = area;
  const { groups, subjects } = ABUNDANCE;
  const shown = range(groups.length).filter((i) => levels.includes(groups[i]));
  const logs = types
    .flatMap((name) => shown.map((i) => Math.log10(SHARES.get(name).samples[i])))
    .filter(Number.isFinite);
  const [low, high] = extent(logs, [logs[0] ?? -2]).map((end, i) => (i ? Math.ceil(end) : Math.floor(end - 1e-9)));
  const start = left + 30; // zero has a place of its own, before the scale
  const x = (share) =>
    share ? start + (Math.max(Math.log10(share) - low, 0) / (high - low)) * (right - start) : left + 8;
  const band = (rowHeight - 8) / levels.length;
  const top = (row, level) => row * rowHeight + 4 + band * levels.indexOf(level);
  const y = (row, i) => top(row, groups[i]) + band * (0.25 + 0.5 * ((i * 0.618) % 1));
  types.forEach((name, row) => {
    const { samples, means } = SHARES.get(name);
    for (const members of subjects ? groupBy(shown, (i) => subjects[i]).values() : []) {
      const points = members.map((i) => [x(samples[i]), y(row, i)]);
      add(svg, "polyline", { points: points.join(" "), fill: "none", stroke: GREY });
    }
    for (const i of shown) {
      const fill = color(groups[i], ABUNDANCE.levels.length);
      const point = add(svg, "circle", { cx: x(samples[i]), cy: y(row, i), r: 2.5, fill, opacity: 0.8 });
      hint(point, `${ABUNDANCE.samples[i]}: ${brief(100 * samples[i])}% ${name}`);
    }
    for (const level of levels) {
      const ends = { y1: top(row, level), y2: top(row, level) + band };
      add(svg, "line", { x1: x(means[level]), x2: x(means[level]), ...ends, stroke: INK, "stroke-width": 1.5 });
    }
  });
  add(svg, "line", { x1: left + 18, x2: left + 18, y1: 0, y2: bottom, ...GUIDE });
  const step = Math.ceil((38 * (high - low)) / (right - start));
  const powers = range(high - low + 1)
    .filter((i) => i % step === 0)
    .map((i) => 10 ** (high - i));
  axisBelow(
    svg,
    [0, ...powers].map((share) => [x(share), brief(100 * share)]),
    "% of a sample's cells",
    area,
  );
}

function effectPanel(svg, { logfoldchanges: effects, ci_low: lows, ci_high: highs, called }, area) {
  const { left, right, bottom, rowHeight } = area;
  const [least, most] = padded(extent([...effects, ...lows, ...highs]), 0.12);
  const x = (effect) => left + ((effect - least) / (most - least)) * (right - left);
  add(svg, "line", { x1: x(0), x2: x(0), y1: 0, y2: bottom, stroke: SOFT });
  effects.forEach((effect, row) => {
    const numbers = { effect, low: lows[row], high: highs[row], isCalled: row < called };
    effectBar(svg, numbers, { x, y: (row + 0.5) * rowHeight, left, right });
  });
  const marks = ticks(least, most, (right - left) / 35).map((effect) => [x(effect), brief(effect)]);
  axisBelow(svg, marks, ABUNDANCE.effect, area);
}

function drawAbundance(index) {
  const comparison = ABUNDANCE.comparisons[index];
  const { types, levels } = comparison;
  figure(`shares-${index}`, true, (box) => {
    const width = box.clientWidth;
    const names = types.map((name) => shorten(name, width < 500 ? 13 : 30));
    const rowHeight = 8 + Math.min(13 * levels.length, 90);
    const [left, bottom] = [widest(names) + 8, rowHeight * types.length];
    const signed = comparison.logfoldchanges.some((effect) => effect !== null);
    const middle = signed ? left + 0.6 * (width - left) : width;
    const svg = canvas(box, bottom + 36);
    names.forEach((name, row) => {
      if (row % 2 === 0) add(svg, "rect", { x: 0, y: row * rowHeight, width, height: rowHeight, fill: "#f4f6f8" });
      hint(add(svg, "text", { x: left - 6, y: (row + 0.5) * rowHeight + 4, "text-anchor": "end" }, name), types[row]);
    });
    sharePanel(svg, comparison, { left, right: middle - 14, bottom, rowHeight });
    if (signed) effectPanel(svg, comparison, { left: middle + 4, right: width - 12, bottom, rowHeight });
    const label = (level) => `${ABUNDANCE.levels[level]} (n = ${ABUNDANCE.sizes[level]})`;
    legend(
      box,
      levels.map((level) => [label(level), color(level, ABUNDANCE.levels.length), 0]),
    );
  });
}

let drawnFor = "";

// Paper has no menu, so there every comparison is shown.
export function showAbundance() {
  const drawing = [state.cells, document.body.clientWidth, onPaper()].join();
  if (drawing === drawnFor) return;
  drawnFor = drawing;
  const parts = all(".abundance");
  const chosen = parts.find((part) => part.dataset.title === state.cells) ?? parts[0];
  parts.forEach((part, index) => {
    part.hidden = part !== chosen && !onPaper();
    if (!part.hidden) drawAbundance(index);
  });
}
