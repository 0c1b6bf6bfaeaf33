// Figures of how far a test can be trusted.

import { extent, range } from "./arrays.js";
import { add, hint } from "./dom.js";
import {
  canvas,
  cell,
  color,
  DOWN,
  diverging,
  frame,
  fromZero,
  GREY,
  GUIDE,
  legend,
  legendOf,
  SECOND_PALETTE,
  UP,
} from "./draw.js";
import { brief, percent, shorten, thousands } from "./format.js";

export function errorRates(box, methods) {
  const half = box.clientWidth / 2;
  const svg = canvas(box, 20 + 40 * methods.length);
  const columns = [
    {
      name: "false",
      title: "False alarms",
      left: 0,
      most: Math.max(0.08, ...methods.map((method) => method.false)),
      aim: 0.05,
    },
    { name: "power", title: "Power", left: half, most: 1, aim: 0 },
  ];
  methods.forEach(({ title, run }, row) => {
    const look = { class: "strong", "font-weight": run ? 700 : 400 };
    add(svg, "text", { x: 0, y: 33 + 40 * row, ...look }, run ? `${title} (this analysis)` : title);
  });
  for (const { name, title, left, most, aim } of columns) {
    const x = (rate) => left + (rate * (half - 48)) / most;
    add(svg, "text", { x: left, y: 11, "font-weight": 700 }, title);
    methods.forEach((method, row) => {
      const [y, rate] = [38 + 40 * row, method[name]];
      add(svg, "rect", { x: left, y, width: x(rate) - left, height: 14, rx: 2, fill: method.run ? DOWN : GREY });
      if (aim) add(svg, "line", { x1: x(aim), x2: x(aim), y1: y - 2, y2: y + 17, ...GUIDE });
      add(svg, "text", { x: x(Math.max(rate, aim)) + 5, y: y + 11 }, percent(rate, aim ? 1 : 0));
    });
  }
}

export function histogram(box, { histogram: counts, title }) {
  const labels = { xLabel: `p, ${shorten(title, 44)}`, yLabel: "genes" };
  const { svg, x, y } = frame(box, { height: 230, x: [0, 1], y: fromZero(extent(counts)), ...labels });
  counts.forEach((count, i) => {
    const size = { width: x(1 / counts.length) - x(0) - 1, height: y(0) - y(count) };
    hint(add(svg, "rect", { x: x(i / counts.length), y: y(count), fill: DOWN, ...size }), thousands(count));
  });
}

export function sigma(box, { values, batch }, study) {
  const side = Math.min(box.clientWidth, 300) / (values.length + 2);
  const limit = Math.max(0.1, ...values.flatMap((row, i) => row.map((value, j) => (i === j ? 0 : Math.abs(value)))));
  const svg = canvas(box, side * (values.length + 2));
  values.forEach((row, i) => {
    cell(svg, i * side, 0, side, side, color(batch[i], study.batch.levels.length, SECOND_PALETTE));
    row.forEach((value, j) => {
      cell(svg, j * side, (i + 2) * side, side, side, i === j ? GREY : diverging(value / limit));
    });
  });
  legendOf(box, study.batch, SECOND_PALETTE);
  legend(box, [[`covariance ${brief(limit)}`, diverging(1)]]);
}

export function zeta(box, rates) {
  const logs = rates.zeta.map(Math.log10);
  const xs = [Math.min(...logs) - 0.2, Math.max(...logs) + 0.2];
  const xTicks = range(12)
    .map((i) => -i)
    .filter((tick) => tick > xs[0] && tick < xs[1]);
  for (const [name, yLabel] of Object.entries({ false_positive_rate: "false alarms", power: "power" })) {
    const look = { xTicks, xFormat: (log) => `1e${log}`, yFormat: percent, xLabel: "ζ", yLabel };
    const axes = frame(box, { height: 150, x: xs, y: fromZero(extent(rates[name], [0, 0.06])), ...look });
    const points = logs.map((log, i) => [axes.x(log), axes.y(rates[name][i])]).join(" ");
    add(axes.svg, "polyline", { points, fill: "none", stroke: DOWN, "stroke-width": 2 });
    axes.upright(Math.log10(rates.used), { stroke: UP });
    if (name !== "power") axes.across(0.05);
  }
}
