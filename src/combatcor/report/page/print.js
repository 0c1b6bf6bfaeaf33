// Paper has no menus. After the view that is on screen, it gets each comparison in brief, whatever the search and filters.

import { add, all, byId, emptied, onPaper } from "./dom.js";
import { counted, thousands } from "./format.js";
import { ma, volcano } from "./gene-cloud.js";
import { setsOf } from "./gene-sets.js";
import { shownColumns } from "./gene-table.js";
import { COMPARISONS } from "./results.js";
import { plainView } from "./view.js";

const [MOST_COMPARISONS, GENES, SETS] = [100, 10, 3];

function addTopGenes(parent, { comparison, listed }) {
  const columns = shownColumns(comparison).filter(({ key }) => ["gene", "effect", "fdr"].includes(key));
  const table = add(parent, "table");
  const head = add(add(table, "thead"), "tr");
  for (const { title, kind = "" } of columns) add(head, "th", { class: kind }, title);
  const body = add(table, "tbody");
  for (const row of listed.slice(0, GENES)) {
    const line = add(body, "tr");
    for (const { kind = "", tone, text } of columns) add(line, "td", { class: tone?.(row) ?? kind }, text(row));
  }
}

function addComparison(parent, comparison, collection) {
  const view = plainView(comparison);
  const card = add(parent, "div", { class: "card brief" });
  add(
    card,
    "h3",
    {},
    `${comparison.title}: ${thousands(comparison.called)} of ${counted(comparison.tested, "gene")} differ`,
  );
  for (const draw of comparison.signed ? [volcano, ma] : []) draw(add(card, "div", { class: "plot" }), view);
  addTopGenes(card, view);
  if (!collection) return;
  const { findings, name, direction } = setsOf({ comparison, collection });
  const best = [...findings.keys()].slice(0, SETS).map((row) => `${name(row)}, ${direction(row)}`);
  if (best.length) add(card, "p", { class: "small" }, `Gene sets: ${best.join("; ")}.`);
}

export function showOnPaper({ collection }) {
  for (const details of all(".verdict details:not(#notes details)")) {
    if (onPaper() && !details.open) details.dataset.opened = "for paper";
    if (details.dataset.opened) details.open = onPaper();
    if (!onPaper()) delete details.dataset.opened;
  }
  const part = emptied(byId("printed"));
  if (!onPaper() || COMPARISONS.length < 2) return;
  const shown = COMPARISONS.slice(0, MOST_COMPARISONS);
  const title = shown.length < COMPARISONS.length ? `The first ${shown.length} comparisons` : "Every comparison";
  add(add(part, "div", { class: "heading" }), "h2", {}, `${title}, with no search or filter`);
  for (const comparison of shown) addComparison(part, comparison, collection);
}
