// The gene on show: its result in words, and its value in each sample.

import { extent, groupBy, mean } from "./arrays.js";
import { DATA } from "./data.js";
import { add, byId, emptied, figure, hint } from "./dom.js";
import { offerTable } from "./download.js";
import {
  aboutSample,
  color,
  frame,
  GREY,
  hangingText,
  INK,
  legend,
  legendOf,
  marker,
  padded,
  remark,
  SHAPES,
  SOFT,
  widest,
} from "./draw.js";
import { counted, decimal, interval, probability, shorten } from "./format.js";
import { plotHeight } from "./gene-cloud.js";
import { callOf, geneName, groupsShown, rowOf, valuesOf, whyAbsent, zerosOf } from "./results.js";
import { currentView } from "./view.js";

function writeResult(line, comparison, gene) {
  const [row, { rows }] = [rowOf(comparison, gene), comparison];
  if (row < 0) {
    line.append(`It ${whyAbsent(comparison, gene)[1]}.`);
    return;
  }
  const call = { up: "Up", down: "Down", differs: "Differs", "": "Does not pass the FDR" }[callOf(comparison, row)];
  const effect = `${DATA.effect} ${decimal(rows.effect[row])} (${interval(rows.low[row], rows.high[row])}), `;
  line.append(`${call}: ${comparison.signed ? effect : ""}`);
  add(line, "span", { class: "whole" }, `p ${probability(rows.p[row])}, FDR ${probability(rows.fdr[row])}.`);
}

// Give each group a band, and spread its samples over it. Subjects keep their order, so that their lines cross little.
function axesByGroup(box, { group, subject }, { codes, samples }, look) {
  const labels = codes.map((code) => shorten(group.levels[code], 22));
  const band = (box.clientWidth - 60) / codes.length;
  const isLevel = widest(labels) < band - 6;
  const foot = isLevel || band < 10 ? 36 : widest(labels) + 26;
  const size = { height: look.height + foot - 36, foot };
  const axes = frame(box, { ...look, ...size, x: [-0.5, codes.length - 0.5], xTicks: [], xLabel: group.name });
  labels.forEach((label, i) => {
    if (isLevel) add(axes.svg, "text", { x: axes.x(i), y: axes.bottom + 15, "text-anchor": "middle" }, label);
    else if (band >= 10) hangingText(axes.svg, axes.x(i), axes.bottom + 5, label);
  });
  const places = new Map();
  for (const [code, members] of groupBy(samples, (sample) => group.codes[sample])) {
    if (subject) members.sort((a, b) => subject.codes[a] - subject.codes[b]);
    const width = Math.min(subject ? 0.35 : 0.6, (14 * members.length) / band);
    members.forEach((sample, rank) => {
      places.set(sample, axes.x(codes.indexOf(code) + width * ((rank + 0.5) / members.length - 0.5)));
    });
  }
  const centre = (members) => axes.x(codes.indexOf(group.codes[members[0]]));
  return { ...axes, place: (sample) => places.get(sample), centre, reach: Math.min(0.36 * band, 45) };
}

// Put the samples along a number, such as a time. The arms stand a little apart.
function axesByNumber(box, { axis, arm }, look) {
  const axes = frame(box, { ...look, x: padded(extent(axis.values, []), 0.1), xLabel: axis.name });
  const gap = Math.min(8, 20 / arm.levels.length);
  const place = (sample) => axes.x(axis.values[sample]) + gap * (arm.codes[sample] - (arm.levels.length - 1) / 2);
  const centre = (members) =>
    members.every((sample) => place(sample) === place(members[0])) ? place(members[0]) : null;
  return { ...axes, place, centre, reach: 9 };
}

function drawValues(box, comparison, values, isZero) {
  const columns = comparison.study.values;
  const { group, batch, subject, axis, arm } = columns;
  const shown = axis ? { samples: [...values.keys()] } : groupsShown(comparison);
  const samples = shown.samples.filter((sample) => !Number.isNaN(values[sample]));
  const span = extent(
    samples.map((sample) => values[sample]),
    [],
  );
  const look = { height: plotHeight(box) - 24, y: padded(span, 0.08), yLabel: DATA.value };
  const axes = axis ? axesByNumber(box, columns, look) : axesByGroup(box, columns, shown, look);
  const pixels = (sample) => [axes.place(sample), axes.y(values[sample])];

  for (const members of subject ? groupBy(samples, (sample) => subject.codes[sample]).values() : []) {
    const points = members.map(pixels).sort((a, b) => a[0] - b[0]);
    if (points.length > 1) add(axes.svg, "polyline", { points: points.join(" "), fill: "none", stroke: GREY });
  }
  const [hue, isShaped] = [arm ?? group, batch && batch.levels.length > 1 && batch.levels.length <= SHAPES.length];
  for (const sample of samples) {
    const isCompared = axis || comparison.levels.includes(group.codes[sample]);
    const fill = isCompared ? color(hue.codes[sample], hue.levels.length) : GREY;
    const point = marker(
      axes.svg,
      ...pixels(sample),
      isZero[sample] ? "#fff" : fill,
      isShaped ? batch.codes[sample] : 0,
    );
    if (isZero[sample]) point.setAttribute("stroke", fill);
    point.setAttribute("fill-opacity", samples.length > 60 ? 0.6 : 0.9);
    hint(
      point,
      [`${columns.samples[sample]}: ${values[sample]}`, ...aboutSample([group, subject, batch], sample)].join("\n"),
    );
  }
  for (const members of groupBy(samples, (sample) => group.codes[sample]).values()) {
    const [x, y] = [axes.centre(members), axes.y(mean(members.map((sample) => values[sample])))];
    const ends = { x1: x - axes.reach, x2: x + axes.reach, y1: y, y2: y };
    if (x !== null) add(axes.svg, "line", { ...ends, stroke: INK, "stroke-width": 1.5, class: "mean" });
  }
  if (arm?.name) legendOf(box, arm);
  if (isShaped)
    legend(
      box,
      batch.levels.map((level, code) => [level, SOFT, code]),
      batch.name,
    );
  const [missing, zeros] = [shown.samples.length - samples.length, samples.filter((sample) => isZero[sample]).length];
  if (missing) remark(box, `No value in ${counted(missing, "sample")}`);
  if (columns.n_samples_gone) remark(box, `No longer in the data: ${counted(columns.n_samples_gone, "sample")}`);
  if (zeros) remark(box, `Hollow: no reads, in ${counted(zeros, "sample")}`);
}

function whyNoValues({ values }, gene) {
  if (typeof values === "string") return values.replaceAll("`", "");
  if (values.genes_gone.includes(gene))
    return "It has no adjusted values, since it is not among the AnnData's var_names.";
  return "This file does not have its values per sample. In Python, cc.pl.gene draws them for any tested gene.";
}

export function showGene({ comparison, gene }) {
  const { study } = comparison;
  const holder = byId("gene").parentElement;
  holder.querySelector("h3").textContent = gene < 0 ? "No gene" : geneName(gene);
  byId("gene-id").textContent = gene >= 0 && geneName(gene) !== DATA.ids[gene] ? DATA.ids[gene] : "";
  const line = emptied(byId("gene-result"));
  if (gene >= 0) writeResult(line, comparison, gene);
  figure("gene", true, (box) => {
    const values = valuesOf(study, gene);
    if (values) drawValues(box, comparison, values, zerosOf(study, gene));
    else add(box, "p", { class: "small" }, study.genes.includes(gene) ? whyNoValues(study, gene) : "");
  });
}

offerTable(byId("gene").parentElement, () => {
  const { comparison, gene } = currentView();
  const { samples, group, subject, batch, axis, arm } = comparison.study.values;
  const labels = [axis ? arm : group, subject, batch].filter((column) => column?.name);
  const head = ["sample", ...(axis ? [axis.name] : []), ...labels.map(({ name }) => name), DATA.value];
  const isZero = zerosOf(comparison.study, gene);
  const hasZeros = isZero.includes(true);
  if (hasZeros) head.push("no_reads");
  const rows = valuesOf(comparison.study, gene).map((value, i) => [
    samples[i],
    ...(axis ? [axis.values[i]] : []),
    ...labels.map(({ levels, codes }) => levels[codes[i]]),
    value,
    ...(hasZeros ? [String(isZero[i])] : []),
  ]);
  return { name: geneName(gene), rows: [head, ...rows] };
});
