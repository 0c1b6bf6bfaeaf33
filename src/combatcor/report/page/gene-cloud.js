// The volcano and the MA plot: every gene as a dot, with the chosen ones marked.

import { extent, range } from "./arrays.js";
import { DATA, isFlagged } from "./data.js";
import { add, onPaper } from "./dom.js";
import { DOWN, frame, fromZero, GREY, GUIDE, INK, legend, padded, remark, UP } from "./draw.js";
import { probability, shorten, thousands } from "./format.js";
import { coverage, namePoints } from "./labels.js";
import { picking } from "./pick.js";
import { geneName, rowOf } from "./results.js";
import { change } from "./state.js";

const [MOST_NAMES, MOST_HEIGHT, REACH] = [8, 300, 24];

export const plotHeight = (box) => Math.min(onPaper() ? 210 : 290, Math.round(0.8 * box.clientWidth));

// How many genes pass both the FDR and the filter.
export function countCalls({ comparison, isLarge }) {
  const passing = range(comparison.called).filter(isLarge);
  const up = passing.filter((row) => comparison.rows.effect[row] > 0).length;
  return { up, down: passing.length - up };
}

// The genes without a row, as pairs of an effect and a height ("p") or a mean.
function* unlistedPoints({ unlisted }, column) {
  if (!unlisted) return;
  const { side, taken } = unlisted;
  const at = ([low, high], step) => low + ((high - low) * step) / (side - 1);
  const first = column === "p" ? 0 : side * side;
  for (let place = 0; place < side * side; place++) {
    if (!isFlagged(taken, first + place)) continue;
    yield [at(unlisted.effect, Math.floor(place / side)), at(unlisted[column], place % side)];
  }
}

// Draw each colour as one path, in which a pixel has at most one dot. Give the pixels that have one.
function drawDots(axes, colours, opacity) {
  const anyColour = coverage(axes);
  for (const [stroke, points] of colours) {
    const [drawn, steps] = [coverage(axes), []];
    for (const [x, y] of points) {
      if (!Number.isFinite(x + y) || drawn.hasPoint(x, y)) continue;
      drawn.addPoint(x, y);
      anyColour.addPoint(x, y);
      steps.push(`M${Math.round(x)} ${Math.round(y)}h.1`);
    }
    add(axes.svg, "path", {
      d: steps.join(""),
      stroke,
      "stroke-width": 3.5,
      "stroke-linecap": "round",
      opacity,
      class: "dots",
    });
  }
  return anyColour;
}

function listenToPointer(box, svg, view, points) {
  const { rows } = view.comparison;
  const ring = add(svg, "circle", { r: 0, fill: "none", stroke: INK });
  const readout = add(box.lastChild, "li", { class: "readout" });
  const nearest = ({ clientX, clientY }) => {
    const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(svg.getScreenCTM().inverse());
    let [best, least] = [-1, REACH];
    points.forEach(([pointX, pointY], row) => {
      const distance = Math.hypot(pointX - x, pointY - y);
      if (distance < least) [best, least] = [row, distance];
    });
    return best;
  };
  const point = (row) => {
    ring.setAttribute("r", row < 0 ? 0 : 5);
    readout.textContent = row < 0 ? "" : `${geneName(rows.gene[row])}: FDR ${probability(rows.fdr[row])}`;
    if (row >= 0) ring.setAttribute("transform", `translate(${points[row].join(" ")})`);
  };
  svg.addEventListener("pointermove", (event) => point(nearest(event)));
  svg.addEventListener("pointerleave", () => point(-1));
  svg.addEventListener("click", (event) => {
    const row = nearest(event);
    if (row >= 0) change(picking(view, row));
  });
}

// `place` gives the pixels of an effect and a value of `column`.
function drawCloud(box, axes, view, column, place) {
  const { comparison, isLarge, setRows } = view;
  const { rows, called } = comparison;
  const points = range(comparison.listed).map((row) => place(rows.effect[row], rows[column][row]));
  const colourOf = (row) => (row < called && isLarge(row) ? (rows.effect[row] > 0 ? UP : DOWN) : GREY);
  const inColour = (colour) => points.filter((_, row) => colourOf(row) === colour);
  const unlisted = Array.from(unlistedPoints(comparison, column), (pair) => place(...pair));
  const colours = [
    [GREY, inColour(GREY).concat(unlisted)],
    [DOWN, inColour(DOWN)],
    [UP, inColour(UP)],
  ];
  const dots = drawDots(axes, colours, setRows ? 0.3 : 0.85);

  const isDrawn = (row) => row >= 0 && Number.isFinite(points[row][0] + points[row][1]);
  const asked = [view.gene, ...view.named].map((gene) => rowOf(comparison, gene)).filter(isDrawn);
  const mark = (row, look) => add(axes.svg, "circle", { cx: points[row][0], cy: points[row][1], stroke: INK, ...look });
  for (const row of new Set([...(setRows ?? []).filter(isDrawn), ...asked])) {
    mark(row, { r: 3, fill: colourOf(row), class: "marked" });
  }
  const shown = rowOf(comparison, view.gene);
  if (isDrawn(shown)) mark(shown, { r: 6.5, fill: "none", "stroke-width": 2, class: "picked" });

  // Beside those that were asked for, only genes that differ get a name.
  const best = (setRows ?? range(called)).filter((row) => colourOf(row) !== GREY && isDrawn(row));
  const offered = view.search ? [] : best.sort((a, b) => a - b).slice(0, MOST_NAMES);
  const names = [...new Set([...asked.slice(0, 30), ...offered])].map((row) => {
    const [x, y] = points[row];
    return { x, y, name: shorten(geneName(rows.gene[row]), 18), isNeeded: asked.includes(row) };
  });
  namePoints(axes, names, dots);

  const { up, down } = countCalls(view);
  legend(box, [
    [`${thousands(down)} down`, DOWN, 0],
    [`${thousands(up)} up`, UP, 0],
  ]);
  listenToPointer(box, axes.svg, view, points);
  if (setRows) remark(box, `Outlined: ${shorten(view.collection.keys[view.set], Math.floor(box.clientWidth / 9))}`);
  if (view.least) remark(box, `Coloured only if the effect reaches ±${view.least}`);
}

function spanOf({ rows, listed, unlisted }, column, including) {
  return extent(rows[column].subarray(0, listed), [...including, ...(unlisted?.[column] ?? [])]);
}

const effectSpan = (comparison) => padded(spanOf(comparison, "effect", [-DATA.threshold, DATA.threshold]), 0.08);

// The test's threshold, dashed, and the reader's filter, dotted.
function drawLimits(drawLine, { least }, [low, high]) {
  const looks = [
    [DATA.threshold, { ...GUIDE, class: "threshold" }],
    [least, { ...GUIDE, "stroke-dasharray": "1 3" }],
  ];
  for (const [size, look] of looks) {
    for (const effect of [-size, size]) if (size && low <= effect && effect <= high) drawLine(effect, look);
  }
}

export function volcano(box, view) {
  const { comparison } = view;
  const highest = Math.min(comparison.rows.p[0], MOST_HEIGHT);
  const [x, y] = [effectSpan(comparison), fromZero([0, highest], 0.08)];
  const axes = frame(box, { height: plotHeight(box), x, y, xLabel: DATA.effect, yLabel: "−log10 p" });
  drawLimits(axes.upright, view, x);
  drawCloud(box, axes, view, "p", (effect, height) => [axes.x(effect), axes.y(Math.min(height, MOST_HEIGHT))]);
}

export function ma(box, view) {
  const [x, y] = [padded(spanOf(view.comparison, "mean", []), 0.04), effectSpan(view.comparison)];
  const axes = frame(box, { height: plotHeight(box), x, y, xLabel: `mean ${DATA.value}`, yLabel: DATA.effect });
  drawCloud(box, axes, view, "mean", (effect, mean) => [axes.x(mean), axes.y(effect)]);
  axes.across(0, { stroke: INK, "stroke-width": 0.7 });
  drawLimits(axes.across, view, y);
}
