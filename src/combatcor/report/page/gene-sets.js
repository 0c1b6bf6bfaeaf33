// The table of gene sets. A finding is the best of several similar sets, and opens to the others.

import { groupBy, range } from "./arrays.js";
import { rowsWithin } from "./data.js";
import { add, all, byId, emptied, turnPages } from "./dom.js";
import { asNumber, asProbability, offerTable } from "./download.js";
import { counted, decimal, probability, thousands } from "./format.js";
import { change, linkTo, state } from "./state.js";
import { COLLECTIONS, currentView } from "./view.js";

const [SETS_PER_PAGE, GENES_NAMED] = [10, 6];
const card = byId("sets");

export function setsOf({ comparison, collection }) {
  const { span, tested, called } = collection.comparisons[comparison.index];
  const rows = rowsWithin(collection.rows, span);
  const findings = groupBy(range(called), (row) => rows.finding[row]);
  const direction = (row) => (rows.rises[row] ? "up" : "down");
  return { rows, tested, called, findings, direction, name: (row) => collection.keys[rows.set[row]] };
}

function addSet(body, view, { rows, called, direction, name }, row, kind = "") {
  const line = add(body, "tr", { class: rows.set[row] === view.set ? `${kind} chosen` : kind });
  const first = add(line, "td", { class: "text" });
  linkTo(add(first, "a", {}, name(row)), { set: name(row), at: "results" });
  const leading = rows.leading[row].split(", ").slice(0, GENES_NAMED).join(", ");
  add(first, "span", { class: "where leading" }, leading);
  add(line, "td", { class: direction(row) }, row < called ? direction(row) : "");
  add(line, "td", {}, thousands(rows.size[row]));
  add(line, "td", { class: "extra" }, decimal(rows.effect[row]));
  add(line, "td", {}, probability(rows.fdr[row]));
  return first;
}

function addFinding(body, view, sets, row) {
  const [similar, isOpen] = [sets.findings.get(row).slice(1), state.similar === sets.name(row)];
  const first = addSet(body, view, sets, row);
  if (!similar.length) return;
  const attributes = { id: `similar-${row}`, class: "similar", "aria-expanded": isOpen };
  const button = add(first, "button", attributes, `${thousands(similar.length)} similar`);
  button.addEventListener("click", () => change({ similar: isOpen ? "" : sets.name(row) }));
  for (const other of isOpen ? similar : []) addSet(body, view, sets, other, "alike");
}

function headline({ called, tested }) {
  if (!tested) return "No set has a fitting number of tested genes in this comparison";
  return `${thousands(called)} of ${counted(tested, "set")} move more than the other genes, at ${card.dataset.fdr} FDR`;
}

function describeOpenSet({ set, setRows, listed, comparison }, { rows, called, tested, direction }) {
  const row = rows.set.indexOf(set);
  let result = rows.set.length < tested ? "does not pass the FDR, or was not tested here" : "was not tested here";
  if (row >= 0) {
    result = `${row < called ? `moves ${direction(row)}` : "does not pass the FDR"} (FDR ${probability(rows.fdr[row])})`;
  }
  const isWhole = row < 0 ? comparison.listed === comparison.tested : setRows.length === rows.size[row];
  const genes = isWhole ? `Its ${counted(setRows.length, "tested gene")}` : `The best ${setRows.length} of its genes`;
  const hidden =
    listed.length < setRows.length ? ` The filter hides ${setRows.length - listed.length} from the table.` : "";
  return `${result}. ${genes} are marked in the plots.${hidden}`;
}

// Long words match whatever their endings, so that "apoptosis" finds "apoptotic".
const stem = (word) => (/^[a-z]{9,}$/.test(word) ? word.slice(0, -3) : word);

export function showSets(view) {
  if (!card) return;
  const sets = setsOf(view);
  const words = (state.sets ?? "").toLowerCase().split(/\s+/).filter(Boolean).map(stem);
  const matches = (row) => words.every((word) => sets.name(row).toLowerCase().includes(word));
  const listed = words.length ? range(sets.rows.set.length).filter(matches) : [...sets.findings.keys()];
  const noun = words.length ? `sets that match “${state.sets.trim()}”` : "findings";
  const shown = turnPages(card, { count: listed.length, page: state.setPage, size: SETS_PER_PAGE, noun });
  const body = emptied(card.querySelector("tbody"));
  for (const row of listed.slice(...shown)) (words.length ? addSet : addFinding)(body, view, sets, row);
  card.querySelector("h3").textContent = headline(sets);
  byId("no-sets").hidden = sets.called > 0 || !sets.tested;
  for (const part of all("[data-collection]")) part.hidden = COLLECTIONS[part.dataset.collection] !== view.collection;
  byId("open-set").hidden = view.set < 0;
  byId("set-name").textContent = view.set < 0 ? "" : state.set;
  byId("set-result").textContent = view.set < 0 ? "" : describeOpenSet(view, sets);
}

if (card) {
  offerTable(card, () => {
    const { rows, tested, called, direction, name } = setsOf(currentView());
    const head = [
      "set",
      "call",
      "direction",
      "n_genes",
      "logfoldchanges",
      "pvals",
      "pvals_adj",
      "similar_to",
      "leading_genes",
    ];
    const lines = range(rows.set.length).map((row) => [
      name(row),
      row < called ? direction(row) : "",
      direction(row),
      rows.size[row],
      asNumber(rows.effect[row]),
      asProbability(rows.p[row]),
      asProbability(rows.fdr[row]),
      row < called && rows.finding[row] !== row ? name(rows.finding[row]) : "",
      rows.leading[row],
    ]);
    return { name: lines.length < tested ? `best ${lines.length} gene sets` : "gene sets", rows: [head, ...lines] };
  });
}
