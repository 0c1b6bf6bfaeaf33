// What the state means: the comparison, the rows of the table in their order, and the genes to show and to mark.

import { groupBy, range } from "./arrays.js";
import { DATA } from "./data.js";
import { distinct } from "./format.js";
import { COMPARISONS, GENE_KEYS, rowOf } from "./results.js";
import { EXACT, findGenes } from "./search.js";
import { state } from "./state.js";

const collator = new Intl.Collator("en", { numeric: true });
export const COLLECTIONS = DATA.collections.map((collection) => ({ ...collection, keys: distinct(collection.names) }));

// The rows of a set's genes. Of several with one label, such as probes, the test took that with the highest mean.
function rowsOfSet({ rows, listed }, { starts, members, labels }, set) {
  const wanted = new Set(members.subarray(starts[set], starts[set + 1]));
  const inSet = range(listed).filter((row) => wanted.has(labels[rows.gene[row]]));
  const byLabel = groupBy(inSet, (row) => labels[rows.gene[row]]);
  return [...byLabel.values()].map((alike) => alike.reduce((a, b) => (rows.mean[b] > rows.mean[a] ? b : a)));
}

// `state.sort` names a column, with a minus if it falls. Without one, the rows keep the order of their p-values.
function chosenOrder({ rows }) {
  const key = state.sort?.replace(/^-/, "");
  const isColumn = key === "id" || Object.hasOwn(rows, key);
  return isColumn ? { key, falls: state.sort !== key, isChosen: true } : { key: "p", falls: false, isChosen: false };
}

function comparerOf(rows, key) {
  if (key === "p" || key === "fdr") return (a, b) => a - b;
  if (key !== "gene" && key !== "id") return (a, b) => rows[key][a] - rows[key][b];
  const names = (key === "gene" && DATA.symbols) || DATA.ids;
  return (a, b) => collator.compare(names[rows.gene[a]], names[rows.gene[b]]);
}

// A search puts its exact matches first; and next, unless an order was chosen, the names that start with it.
function sortRows(listed, { rows }, { key, falls, isChosen }, closeness) {
  const compare = comparerOf(rows, key);
  const distance = (row) => Math.min(closeness?.get(rows.gene[row]) ?? 0, isChosen ? 1 : Infinity);
  return listed.sort((a, b) => distance(a) - distance(b) || (falls ? compare(b, a) : compare(a, b)) || a - b);
}

export function currentView() {
  const comparison = COMPARISONS.find(({ title }) => title === state.comparison) ?? COMPARISONS[0];
  const { rows } = comparison;
  const collection = COLLECTIONS[Number(state.collection)] ?? COLLECTIONS.at(-1);
  const set = collection?.keys.indexOf(state.set) ?? -1;
  const setRows = set < 0 ? null : rowsOfSet(comparison, collection, set);

  // The effects have single precision, so the limit gets it too.
  const least = comparison.signed ? Math.abs(Number(state.least)) || 0 : 0;
  const isLarge = (row) => !least || Math.abs(rows.effect[row]) >= Math.fround(least);
  const passes = (row) => isLarge(row) && (!state.called || row < comparison.called);
  const search = state.search?.trim() ? findGenes(state.search.trim()) : null;
  const found = (setRows ?? range(comparison.listed)).filter((row) => !search || search.closeness.has(rows.gene[row]));
  const order = chosenOrder(comparison);
  const listed = sortRows(found.filter(passes), comparison, order, search?.closeness);

  // The gene on show is the one that was picked; or else the best match, or the table's first.
  const named = [...(search?.closeness ?? [])].filter(([, closeness]) => closeness === EXACT).map(([gene]) => gene);
  const picked = GENE_KEYS.indexOf(state.gene);
  const best = named.find((gene) => rowOf(comparison, gene) >= 0) ?? named[0] ?? rows.gene[listed[0] ?? found[0]];
  const gene = picked >= 0 ? picked : (best ?? search?.closeness.keys().next().value ?? -1);
  return { comparison, collection, set, setRows, least, isLarge, search, named, found, order, listed, gene };
}

// A comparison with nothing chosen or filtered.
export const plainView = (comparison) => ({
  comparison,
  least: 0,
  isLarge: () => true,
  named: [],
  listed: range(comparison.listed),
  gene: -1,
});
