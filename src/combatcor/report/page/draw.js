// Colours, axes, markers and legends. A figure is drawn into a box, at the box's present width.

import { range } from "./arrays.js";
import { DATA } from "./data.js";
import { add } from "./dom.js";
import { brief } from "./format.js";

export const PALETTE = DATA.colors[0];
export const SECOND_PALETTE = DATA.colors[1];
export const DOWN = PALETTE[0];
export const UP = PALETTE[1];
export const GREY = "#b9c2cb";
export const SOFT = "#566573";
export const INK = "#17222e";
export const GUIDE = { stroke: SOFT, "stroke-dasharray": "4 3" };

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `11px ${getComputedStyle(document.body).fontFamily}`;
export const widest = (labels) => Math.max(0, ...labels.map((label) => ruler.measureText(label).width));

export function canvas(box, height) {
  const label = box.parentElement.querySelector("h3").textContent;
  return add(box, "svg", {
    width: "100%",
    viewBox: `0 0 ${box.clientWidth} ${height}`,
    role: "img",
    "aria-label": label,
  });
}

export function color(code, count, palette = PALETTE) {
  return count <= palette.length ? palette[code] : `hsl(${(code * 137.5) % 360} 55% ${38 + 11 * (code % 3)}%)`;
}

// From blue at -1, through white, to red at 1.
export function diverging(value) {
  if (!Number.isFinite(value)) return GREY;
  const size = Math.min(Math.abs(value), 1);
  return `rgb(${(value > 0 ? [178, 24, 43] : [33, 102, 172]).map((end) => Math.round(248 + size * (end - 248)))})`;
}

export function ticks(low, high, count) {
  const rough = (high - low) / Math.max(count, 2);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough * 0.999);
  const first = Math.ceil(low / step);
  return range(Math.floor(high / step) - first + 1).map((i) => (first + i) * step);
}

export function padded([low, high], share = 0.06) {
  const pad = share * (high - low) || 1;
  return [low - pad, high + pad];
}

// The range of an axis on which bars stand.
export const fromZero = (span, share) => [span[0] && padded(span, share)[0], padded(span, share)[1]];

// Large numbers are shortened, unless they then read alike, as dates would.
function tickFormat([low, high]) {
  const isWide = high - low > 0.2 * Math.max(-low, high);
  return (value) => (isWide && Math.abs(value) >= 1e4 ? brief(value) : String(+value.toPrecision(10)));
}

// Draw axes, and give the scales from data to pixels.
export function frame(box, { height = 260, foot = 36, x: xs, y: ys, xLabel, yLabel, ...options }) {
  const { xFormat = tickFormat(xs), yFormat = tickFormat(ys), xTicks } = options;
  const svg = canvas(box, height);
  const [left, right, top, bottom] = [50, box.clientWidth - 10, 8, height - foot];
  const x = (value) => left + ((value - xs[0]) / (xs[1] - xs[0])) * (right - left);
  const y = (value) => bottom - ((value - ys[0]) / (ys[1] - ys[0])) * (bottom - top);
  for (const value of ticks(...ys, (bottom - top) / 34)) {
    add(svg, "line", { x1: left, x2: right, y1: y(value), y2: y(value), stroke: "#edf0f3" });
    add(svg, "text", { x: left - 5, y: y(value) + 4, "text-anchor": "end" }, yFormat(value));
  }
  const room = Math.max(36, widest(ticks(...xs, 5).map((value) => xFormat(value))) + 14);
  for (const value of xTicks ?? ticks(...xs, (right - left) / room)) {
    add(svg, "text", { x: x(value), y: bottom + 15, "text-anchor": "middle" }, xFormat(value));
  }
  add(svg, "line", { x1: left, x2: right, y1: bottom, y2: bottom, stroke: GREY });
  add(svg, "text", { x: (left + right) / 2, y: height - 4, "text-anchor": "middle" }, xLabel);
  add(svg, "text", { transform: `translate(10 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, yLabel);
  const across = (value, look = GUIDE) =>
    add(svg, "line", { x1: left, x2: right, y1: y(value), y2: y(value), ...look });
  const upright = (value, look = GUIDE) =>
    add(svg, "line", { x1: x(value), x2: x(value), y1: top, y2: bottom, ...look });
  return { svg, x, y, left, right, top, bottom, across, upright };
}

// A label that reads upwards, and ends at a point.
export const hangingText = (svg, x, y, text) =>
  add(svg, "text", { transform: `translate(${x + 4} ${y}) rotate(-90)`, "text-anchor": "end" }, text);

export const cell = (svg, x, y, width, height, fill) =>
  add(svg, "rect", { x, y, width, height, fill, "shape-rendering": "crispEdges" });

export const SHAPES = [
  "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0 -8 0",
  "m0 -5l5 9h-10z",
  "m-4 -4h8v8h-8z",
  "m0 -5.5l5 5.5l-5 5.5l-5 -5.5z",
  "m0 5l5 -9h-10z",
  "m-1.5 -5h3v3.5h3.5v3h-3.5v3.5h-3v-3.5h-3.5v-3h3.5z",
  "m-5 0l9 5v-10z",
  "m5 0l-9 5v-10z",
];
const [LEFT_ARROW, RIGHT_ARROW] = [6, 7];
export const marker = (svg, x, y, fill, shape = 0) => add(svg, "path", { d: `M${x} ${y}${SHAPES[shape]}`, fill });

// An effect and its interval, at height `y`. An interval without an end runs to the edge, and has an arrow there.
export function effectBar(svg, { effect, low, high, isCalled }, { x, y, left, right }) {
  const stroke = isCalled ? (effect > 0 ? UP : DOWN) : SOFT;
  const [x1, x2] = [Number.isFinite(low) ? x(low) : left, Number.isFinite(high) ? x(high) : right];
  add(svg, "line", { x1, x2, y1: y, y2: y, stroke, "stroke-width": 1.5 });
  if (!Number.isFinite(low)) marker(svg, left + 4, y, stroke, LEFT_ARROW);
  if (!Number.isFinite(high)) marker(svg, right - 4, y, stroke, RIGHT_ARROW);
  add(svg, "circle", { cx: x(effect), cy: y, r: 3.5, stroke, fill: isCalled ? stroke : "#fff" });
}

// Each entry is a label, a colour and perhaps a shape.
export function legend(box, entries, heading = "") {
  const list = add(box, "ul", { class: "legend" });
  if (heading && entries.length) add(add(list, "li"), "b", {}, heading);
  for (const [label, fill, shape = 2] of entries) {
    const item = add(list, "li");
    marker(add(item, "svg", { width: 11, height: 11 }), 5.5, 5.5, fill, shape);
    item.append(label);
  }
}

// A line under a figure, which is saved with it.
export const remark = (box, text) => add(add(box, "ul", { class: "legend" }), "li", {}, text);

// A legend of the colours of a column's levels, unless there is none or they are too many to tell apart.
export function legendOf(box, column, palette = PALETTE) {
  if (!column || column.levels.length > 16) return;
  const entries = column.levels.map((level, code) => [level, color(code, column.levels.length, palette)]);
  legend(box, entries, column.name);
}

// What is known of a sample, a line for each column.
export const aboutSample = (columns, sample) =>
  columns.filter((column) => column?.name).map(({ name, levels, codes }) => `${name}: ${levels[codes[sample]]}`);
