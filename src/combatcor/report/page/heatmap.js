// The top genes of a comparison, each scaled over the samples.

import { mean, range } from "./arrays.js";
import { DATA } from "./data.js";
import { add, hint, onPaper } from "./dom.js";
import {
  canvas,
  cell,
  color,
  diverging,
  hangingText,
  legend,
  legendOf,
  PALETTE,
  remark,
  SECOND_PALETTE,
  widest,
} from "./draw.js";
import { shorten, thousands } from "./format.js";
import { geneName, groupsShown, valuesOf } from "./results.js";

// The colours end at so many standard deviations.
const [LIMIT, MOST_SAMPLES] = [2, 200];

// The best that go up, and then those that go down; or just the best, in a joint test.
function topGenes({ rows, listed, signed }) {
  const best = (isWanted, count) => range(listed).filter(isWanted).slice(0, count);
  const rising = best((row) => !(rows.effect[row] < 0), (signed ? 1 : 2) * DATA.heatmap_genes);
  const falling = best((row) => rows.effect[row] < 0, DATA.heatmap_genes);
  return [...rising, ...falling.reverse()].map((row) => rows.gene[row]);
}

function zScores(values) {
  const known = values.filter((value) => !Number.isNaN(value));
  const centre = mean(known);
  const squares = mean(known.map((value) => (value - centre) ** 2)) * known.length;
  const sd = Math.sqrt(squares / Math.max(known.length - 1, 1)) || 1;
  return values.map((value) => (value - centre) / sd);
}

export const heatmapGenes = (comparison) => topGenes(comparison).filter((gene) => valuesOf(comparison.study, gene));

export function heatmap(box, comparison, genes) {
  const { study } = comparison;
  const { group, batch, samples: sampleNames } = study.values;
  const everyone = groupsShown(comparison).samples;
  const samples = everyone.filter((_, i) => i % Math.ceil(everyone.length / MOST_SAMPLES) === 0);
  const bars = [
    [group, PALETTE],
    [batch, SECOND_PALETTE],
  ].filter(([column]) => column);
  const labels = [...bars.map(([column]) => column.name), ...genes.map(geneName)].map((label) => shorten(label, 18));
  const left = widest(labels) + 8;
  const [width, height] = [(box.clientWidth - left) / samples.length, onPaper() ? 11.5 : 15];
  const names = width >= 10 ? samples.map((sample) => shorten(sampleNames[sample], 18)) : [];
  const bottom = height * labels.length + 6;
  const isLevel = widest(names) < width - 6;
  const svg = canvas(box, bottom + (isLevel ? 18 : widest(names) + 8));

  const drawRow = (row, y, look, paint) => {
    add(svg, "text", { x: left - 5, y: y + height / 2 + 3.5, "text-anchor": "end", class: look }, labels[row]);
    samples.forEach((sample, i) => {
      const [fill, words] = paint(sample, i);
      hint(cell(svg, left + i * width, y, width + 0.3, height, fill), `${sampleNames[sample]}: ${words}`);
    });
  };
  bars.forEach(([{ codes, levels }, palette], row) => {
    drawRow(row, (height + 1) * row, "", (sample) => [
      color(codes[sample], levels.length, palette),
      levels[codes[sample]],
    ]);
  });
  genes.forEach((gene, i) => {
    const values = valuesOf(study, gene);
    const z = zScores(samples.map((sample) => values[sample]));
    const words = (k) => `${geneName(gene)} ${Number.isNaN(z[k]) ? "is missing" : `${z[k].toFixed(2)} SD`}`;
    drawRow(bars.length + i, height * (bars.length + i) + 6, "strong", (_, k) => [diverging(z[k] / LIMIT), words(k)]);
  });
  names.forEach((name, i) => {
    const x = left + (i + 0.5) * width;
    if (isLevel) add(svg, "text", { x, y: bottom + 14, "text-anchor": "middle" }, name);
    else hangingText(svg, x, bottom + 4, name);
  });

  const scale = ["−2 or less", "−1", "0", "1", "2 or more"].map((label, i) => [label, diverging((i - 2) / LIMIT)]);
  legend(box, scale, "SDs from the gene's mean");
  const shownLevels = groupsShown(comparison).codes.map((code) => [
    group.levels[code],
    color(code, group.levels.length),
  ]);
  if (shownLevels.length <= 16) legend(box, shownLevels, group.name);
  legendOf(box, batch, SECOND_PALETTE);
  const some = `${samples.length} of the ${thousands(everyone.length)} samples, evenly spaced`;
  if (samples.length < everyone.length) remark(box, some);
  const lacking = topGenes(comparison).length - genes.length;
  if (lacking) remark(box, `Left out for lack of values: ${lacking} of the top genes`);
}
