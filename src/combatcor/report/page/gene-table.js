// The table of genes, and what the page says of a search or a filter.

import { DATA } from "./data.js";
import { add, byId, emptied, turnPages } from "./dom.js";
import { asNumber, asProbability, offerTable } from "./download.js";
import { counted, decimal, interval, joined, probability, thousands } from "./format.js";
import { countCalls } from "./gene-cloud.js";
import { GENES_PER_PAGE, picking, revealGene, stepByKeys } from "./pick.js";
import { callOf, GENE_KEYS, geneName, rowOf, whyAbsent } from "./results.js";
import { nearlyNamed } from "./search.js";
import { change, linkTo, state } from "./state.js";
import { currentView } from "./view.js";

const card = byId("genes");

// A column sorts by its `key`.
export function shownColumns(comparison) {
  const { rows, signed } = comparison;
  const number = (key) => ({ key, fallsFirst: true, text: (row) => decimal(rows[key][row]) });
  const chance = (key) => ({ key, text: (row) => probability(rows[key][row]) });
  const bounds = (row) => interval(rows.low[row], rows.high[row]);
  return [
    { key: "gene", title: "Gene", text: (row) => geneName(rows.gene[row]), kind: "text" },
    DATA.symbols && {
      key: "id",
      title: "ID",
      text: (row) => DATA.ids[rows.gene[row]],
      kind: "text extra id",
    },
    signed && { ...number("effect"), title: DATA.effect, tone: (row) => callOf(comparison, row) },
    signed && { ...number("low"), title: "95% interval", text: bounds, kind: "extra" },
    signed && rows.shrunk && { ...number("shrunk"), title: "Shrunken", kind: "extra" },
    { ...chance("p"), title: "p" },
    { ...chance("fdr"), title: "FDR" },
    { ...number("mean"), title: "Mean", kind: "extra" },
  ].filter(Boolean);
}

// The numbers of a download, under the names that the full table has.
export function numberColumns({ rows, signed }) {
  const number = (key) => (row) => asNumber(rows[key][row]);
  return [
    signed && ["logfoldchanges", number("effect")],
    signed && ["ci_low", number("low")],
    signed && ["ci_high", number("high")],
    signed && rows.shrunk && ["logfoldchanges_shrunk", number("shrunk")],
    ["pvals", (row) => asProbability(rows.p[row])],
    ["pvals_adj", (row) => asProbability(rows.fdr[row])],
    ["means", number("mean")],
  ].filter(Boolean);
}

function describeSearch({ comparison, search, named, found, listed }) {
  if (!search) return [];
  const sentences = [];
  const isListed = new Set(listed);
  const isShared = (gene) => named.some((other) => other !== gene && geneName(other) === geneName(gene));
  const nameOf = (gene) => (isShared(gene) ? `${geneName(gene)} (${GENE_KEYS[gene]})` : geneName(gene));
  const absent = named.filter((gene) => rowOf(comparison, gene) < 0);
  const hidden = named.filter((gene) => !absent.includes(gene) && !isListed.has(rowOf(comparison, gene)));
  if (hidden.length) {
    const [was, it] = hidden.length > 1 ? ["were", "them"] : ["was", "it"];
    sentences.push(`${joined(hidden.map(nameOf))} ${was} tested, and the filter hides ${it}.`);
  } else if (found.length > listed.length) {
    sentences.push(`The filter hides ${counted(found.length - listed.length, "tested gene")} with such a name.`);
  }
  for (const gene of absent.slice(0, 3)) sentences.push(`${nameOf(gene)} ${whyAbsent(comparison, gene)[1]}.`);
  if (absent.length > 3) sentences.push(`Also without numbers here: ${joined(absent.slice(3).map(nameOf))}.`);
  return sentences;
}

// A gene that is shown in place of the one that was typed must not pass for it.
function describeMisses({ search, named, found }) {
  if (!search) return [];
  const { unknown } = search;
  if (!unknown.length && named.length) return [];
  const words = (unknown.length ? unknown : [state.search.trim()]).map((word) => `“${word}”`);
  const missing = `No gene in this report is called ${joined(words)}.`;
  if (!unknown.length) {
    return [
      missing,
      found.length ? "Those below only have it in their names." : "None with it in its name has numbers here.",
    ];
  }
  const near = [...new Set(unknown.slice(0, 5).flatMap(nearlyNamed))].map(geneName);
  return near.length ? [missing, `Similar names: ${joined(near, 6)}.`] : [missing];
}

function describeFilter(view) {
  if (!view.least) return [];
  const { up, down } = countCalls(view);
  return [
    `${thousands(up + down)} of the ${thousands(view.comparison.called)} genes that differ reach ±${view.least}.`,
    "The FDR is still that of the whole list: to test for effects this large, use min_lfc.",
  ];
}

function describeColumns({ rows, signed, listed, tested }) {
  const untested = rows.gene.length - listed;
  const isOpen = rows.low.includes(-Infinity) || rows.high.includes(Infinity);
  return [
    signed && rows.shrunk && "A shrunken effect is drawn towards zero as far as it is uncertain: rank genes by it.",
    isOpen &&
      "Where a group has no reads, the data do not say how low it lies, and the interval has only one end, or none: report that, and not the effect.",
    listed < tested &&
      `The table has the best ${thousands(listed)} of ${thousands(tested)} genes, with all that differ.`,
    untested && `Genes without a p-value, and not listed: ${thousands(untested)}.`,
  ].filter(Boolean);
}

// Paper has no controls, so it says what they were set to.
function describeChoices({ least, setRows }) {
  const choices = [
    state.search?.trim() && `match the search “${state.search.trim()}”`,
    setRows && "are in the open set",
    state.called && "pass the FDR",
    least && `reach ±${least}`,
  ].filter(Boolean);
  return choices.length ? `This table has only the genes that ${joined(choices)}.` : "";
}

function fillHead(columns, order) {
  const head = emptied(card.querySelector("thead tr"));
  for (const { key, fallsFirst, title, kind = "" } of columns) {
    const heading = add(head, "th", { class: kind, "data-key": key });
    if (key === order.key) heading.setAttribute("aria-sort", order.falls ? "descending" : "ascending");
    const falls = key === order.key ? !order.falls : fallsFirst;
    const button = add(heading, "button", { id: `sort-${key}` }, title);
    button.addEventListener("click", () => change({ sort: falls ? `-${key}` : key }));
  }
}

export function showTable(view) {
  const { comparison, listed } = view;
  const columns = shownColumns(comparison);
  fillHead(columns, view.order);
  const body = emptied(card.querySelector("tbody"));
  const shown = turnPages(card, { count: listed.length, page: state.page, size: GENES_PER_PAGE, noun: "genes" });
  for (const row of listed.slice(...shown)) {
    const gene = comparison.rows.gene[row];
    const line = add(body, "tr", { class: gene === view.gene ? "chosen" : "" });
    const first = add(line, "td", { class: geneName(gene).length > 15 ? "text long" : "text" });
    const link = add(first, "a", { id: `gene-${gene}`, "data-gene": gene }, geneName(gene));
    linkTo(link, picking(view, row), revealGene);
    for (const { kind = "", tone, text } of columns.slice(1))
      add(line, "td", { class: tone?.(row) ?? kind }, text(row));
    line.addEventListener("click", (event) => event.target === link || String(getSelection()) || link.click());
  }
  byId("filter").hidden = !comparison.signed;
  byId("found").textContent = [...describeSearch(view), ...describeMisses(view)].join(" ");
  byId("filtered").textContent = describeFilter(view).join(" ");
  byId("limits").textContent = describeColumns(comparison).join(" ");
  byId("choices").textContent = describeChoices(view);
}

stepByKeys(card.querySelector("tbody"), (gene) => byId(`gene-${gene}`).focus({ preventScroll: true }));

// Every page of the table. A file outlives the page that says what it lacks, so its name says it.
offerTable(card, () => {
  const { comparison, listed, setRows } = currentView();
  const { rows } = comparison;
  const columns = [
    DATA.symbols && ["symbol", (row) => geneName(rows.gene[row])],
    ["names", (row) => DATA.ids[rows.gene[row]]],
    ["call", (row) => callOf(comparison, row)],
    ...numberColumns(comparison),
  ].filter(Boolean);
  const name = [
    listed.length < (setRows?.length ?? comparison.listed) && "filtered",
    comparison.listed < comparison.tested && `best ${comparison.listed}`,
    setRows ? `genes of ${state.set.slice(0, 50)}` : "genes",
  ];
  const lines = listed.map((row) => columns.map(([, value]) => value(row)));
  return { name: name.filter(Boolean).join(" "), rows: [columns.map(([title]) => title), ...lines] };
});
