// Choosing the gene on show.

import { byId } from "./dom.js";
import { GENE_KEYS } from "./results.js";
import { change } from "./state.js";
import { currentView } from "./view.js";

export const GENES_PER_PAGE = 10;

// The changes that show a row's gene, and turn the table to its page.
export function picking({ comparison, listed }, row) {
  const page = Math.floor(listed.indexOf(row) / GENES_PER_PAGE) + 1;
  return { gene: GENE_KEYS[comparison.rows.gene[row]], page: page > 1 ? String(page) : "" };
}

// On a phone, the table is far from the gene's figure.
export function revealGene() {
  const { top, bottom } = byId("gene").getBoundingClientRect();
  if (bottom < 0.25 * innerHeight || top > 0.75 * innerHeight) byId("gene").parentElement.scrollIntoView();
}

// Let the arrow keys go through the table's genes, while the focus is in `area`.
export function stepByKeys(area, afterwards = () => {}) {
  area.addEventListener("keydown", (event) => {
    const step = { ArrowUp: -1, ArrowLeft: -1, ArrowDown: 1, ArrowRight: 1 }[event.key];
    if (!step || event.altKey || event.metaKey) return;
    event.preventDefault();
    const view = currentView();
    const gene = Number(event.target.dataset.gene ?? view.gene);
    const row = view.listed[view.listed.indexOf(view.comparison.rows.gene.indexOf(gene)) + step];
    if (row === undefined) return;
    change(picking(view, row), "arrow keys");
    afterwards(view.comparison.rows.gene[row]);
  });
}
