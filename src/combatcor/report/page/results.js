// The genes and the comparisons. A gene is a position in `DATA.ids`, and a row a position in one comparison's `rows`.
//
// The rows are in the order of their p-values. The first `called` pass the FDR, and those after the first `listed` have
// no p-value. Where `listed` is less than `tested`, the weakest genes have no row.

import { range } from "./arrays.js";
import { DATA, isFlagged, rowsWithin } from "./data.js";
import { distinct } from "./format.js";

export const geneName = (gene) => (DATA.symbols ?? DATA.ids)[gene];
export const GENE_KEYS = distinct(DATA.ids);

const TITLES = distinct(DATA.comparisons.map(({ title }) => title));
export const COMPARISONS = DATA.comparisons.map((comparison, index) => ({
  ...comparison,
  index,
  title: TITLES[index],
  study: DATA.studies[comparison.study],
  rows: rowsWithin(DATA.rows, comparison.span),
}));

// The row of a gene's numbers; or -1.
export function rowOf({ rows, listed }, gene) {
  const row = rows.gene.indexOf(gene);
  return row < listed ? row : -1;
}

// Why a gene has no numbers in a comparison: in two words, and as the rest of a sentence.
export function whyAbsent({ rows, study }, gene) {
  if (!study.genes.includes(gene)) {
    const where = study.cell_type ? ` in ${study.cell_type}` : "";
    return ["not tested", `was not tested: it is too weakly expressed${where}, or too often missing`];
  }
  if (rows.gene.includes(gene))
    return ["no p-value", "has no p-value: its values are constant, too few, or did not fit"];
  return ["no call", "was tested, and does not pass the FDR. Its numbers are only in the full table"];
}

export function callOf({ rows, called, signed }, row) {
  if (row >= called) return "";
  return signed ? (rows.effect[row] > 0 ? "up" : "down") : "differs";
}

// A gene's value in each sample, NaN where it is missing; or null, if the file does not have them.
export function valuesOf({ values }, gene) {
  const position = values.genes?.indexOf(gene) ?? -1;
  if (position < 0) return null;
  const count = values.samples.length;
  const steps = values.steps.subarray(position * count, (position + 1) * count);
  const [offset, scale] = [values.offsets[position], 10 ** values.decimals[position]];
  return Array.from(steps, (step) => (step ? (offset + step) / scale : Number.NaN));
}

// Whether each sample has no reads of a gene that has values.
export function zerosOf({ values }, gene) {
  const start = values.genes.indexOf(gene) * values.samples.length;
  return values.samples.map((_, sample) => isFlagged(values.no_reads, start + sample));
}

// The groups to draw: all, or of many only those that are compared. And their samples.
export function groupsShown({ study, levels }) {
  const { group, samples } = study.values;
  const codes = group.levels.length > 10 ? levels : range(group.levels.length);
  const isShown = new Set(codes);
  return { codes, samples: range(samples.length).filter((sample) => isShown.has(group.codes[sample])) };
}
