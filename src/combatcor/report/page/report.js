// The report of a test of genes. It shows one comparison at a time, with its study and one gene.

import { showAbundance } from "./abundance.js";
import { DATA } from "./data.js";
import { all, byId, figure, onPaper } from "./dom.js";
import { offerDownloads, offerTable } from "./download.js";
import { joined } from "./format.js";
import { ma, volcano } from "./gene-cloud.js";
import { showEffects } from "./gene-effects.js";
import { showSets } from "./gene-sets.js";
import { showTable } from "./gene-table.js";
import { showGene } from "./gene-values.js";
import { heatmap, heatmapGenes } from "./heatmap.js";
import { stepByKeys } from "./pick.js";
import { showOnPaper } from "./print.js";
import { COMPARISONS, GENE_KEYS } from "./results.js";
import { change, fillMenu, linkTo, start, state, strays } from "./state.js";
import { showStudy } from "./study.js";
import { currentView } from "./view.js";

const TITLE = document.title;

function showTitles({ comparison, set }) {
  const titles = { comparison: comparison.title, study: comparison.cell_type };
  for (const [subject, title] of Object.entries(titles)) {
    for (const node of all(`h2 .of-${subject}`)) node.textContent = title && `: ${title}`;
    for (const node of all(`[data-about=${subject}]`)) node.dataset.title = title;
  }
  if (COMPARISONS.length > 1) document.title = `${comparison.title} · ${TITLE}`;
  for (const menu of all("select.study")) menu.value = comparison.cell_type;
  for (const link of all("[data-comparison]")) {
    const target = COMPARISONS[link.dataset.comparison];
    linkTo(link, { comparison: target.title, at: "results" });
    link.closest(".matrix td, tr").classList.toggle("chosen", target === comparison);
  }
  const isOther = state.comparison && state.comparison !== comparison.title;
  const unknown = [
    ...strays,
    isOther && state.comparison,
    !GENE_KEYS.includes(state.gene) && state.gene,
    set < 0 && state.set,
  ];
  const names = joined(unknown.filter(Boolean).map((name) => `“${name}”`));
  byId("strays").textContent = names && `The link names ${names}, which this report does not have.`;
}

// The figures that no search, filter or gene changes are drawn only for another comparison or another width.
let drawnFor = "";

function showPage() {
  const view = currentView();
  const { comparison } = view;
  showTitles(view);
  showAbundance();
  byId("explorer").classList.toggle("unsigned", !comparison.signed);
  figure("volcano", comparison.signed, (box) => volcano(box, view));
  figure("ma", comparison.signed, (box) => ma(box, view));
  showGene(view);
  showEffects(view);
  showTable(view);
  showSets(view);
  showOnPaper(view);
  const drawing = [comparison.index, document.body.clientWidth, onPaper()].join();
  if (drawing === drawnFor) return;
  drawnFor = drawing;
  const genes = heatmapGenes(comparison);
  figure("heatmap", genes.length, (box) => heatmap(box, comparison, genes));
  showStudy(comparison);
}

// A search and a set replace each other, and the gene that was picked. A table with other rows starts at its top.
function consequences(changes) {
  const changesAny = (...names) => names.some((name) => name in changes);
  return {
    ...(changesAny("search", "set") && { search: "", set: "", gene: "" }),
    ...(changesAny("collection") && { set: "" }),
    ...(changesAny("comparison", "search", "set", "called", "least", "sort") && { page: "" }),
    ...(changesAny("comparison", "collection", "sets") && { setPage: "", similar: "" }),
  };
}

// Keep the question, if that cell type has it.
function chooseCellType(cellType) {
  const { question } = currentView().comparison;
  const choices = COMPARISONS.filter((comparison) => comparison.cell_type === cellType);
  change({ comparison: (choices.find((comparison) => comparison.question === question) ?? choices[0]).title });
}

function overviewTable() {
  const head = [
    "Cell type",
    "Comparison",
    "Genes that differ",
    "Down",
    "Up",
    "Tested",
    "Samples",
    "Strongest evidence",
  ];
  const lines = COMPARISONS.map(
    ({ cell_type: cellType, question, called, signed, down, up, tested, samples, best }) => {
      return [cellType, question, called, ...(signed ? [down, up] : ["", ""]), tested, samples, best.join(", ")];
    },
  );
  return { name: "overview", rows: [head, ...lines].map((row) => row.slice(COMPARISONS[0].cell_type ? 0 : 1)) };
}

async function copyParagraph() {
  getSelection().selectAllChildren(byId("paragraph"));
  try {
    await navigator.clipboard.writeText(byId("paragraph").textContent);
    byId("copy").textContent = "Copied";
  } catch {
    byId("copy").textContent = "Selected: copy it by hand";
  }
}

const titles = COMPARISONS.map(({ title }) => title);
const cellTypes = DATA.studies.map((study) => study.cell_type);
for (const menu of all("select[data-state=comparison]")) fillMenu(menu, titles);
for (const menu of all("select.study")) {
  fillMenu(menu, cellTypes);
  menu.addEventListener("input", () => chooseCellType(menu.value));
}
for (const id of ["volcano", "ma"]) stepByKeys(byId(id));
byId("copy").addEventListener("click", copyParagraph);
if (byId("overview")) offerTable(byId("overview").closest(".card"), overviewTable);
offerDownloads();
start(showPage, consequences);
