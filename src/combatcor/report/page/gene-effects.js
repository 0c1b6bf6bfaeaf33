// The gene on show, in every comparison and cell type.

import { extent, groupBy } from "./arrays.js";
import { DATA } from "./data.js";
import { add, byId, emptied } from "./dom.js";
import { offerTable } from "./download.js";
import { effectBar, padded, SOFT } from "./draw.js";
import { decimal, interval, probability } from "./format.js";
import { numberColumns } from "./gene-table.js";
import { COMPARISONS, callOf, GENE_KEYS, geneName, rowOf, whyAbsent } from "./results.js";
import { linkTo } from "./state.js";
import { currentView } from "./view.js";

const [WIDTH, HEIGHT] = [110, 14];
const card = byId("effects");
const hasCellTypes = DATA.studies.length > 1;
const isSigned = COMPARISONS.some(({ signed }) => signed);

function numbersOf(comparison, gene) {
  const [row, { rows }] = [rowOf(comparison, gene), comparison];
  if (row < 0) return null;
  const [effect, low, high, fdr] = [rows.effect, rows.low, rows.high, rows.fdr].map((column) => column[row]);
  return { effect, low, high, fdr, call: callOf(comparison, row), isCalled: row < comparison.called };
}

function drawEffect(line, numbers, x) {
  const svg = add(add(line, "td"), "svg", { width: WIDTH, height: HEIGHT, role: "img" });
  add(svg, "title", {}, `95% interval: ${interval(numbers.low, numbers.high)}`);
  add(svg, "line", { x1: x(0), x2: x(0), y1: 0, y2: HEIGHT, stroke: SOFT });
  if (Number.isFinite(numbers.effect)) effectBar(svg, numbers, { x, y: HEIGHT / 2, left: 0, right: WIDTH });
  add(line, "td", { class: numbers.call }, decimal(numbers.effect));
}

function addEffect(body, comparison, gene, { x, isChosen, name }) {
  const line = add(body, "tr", { class: isChosen ? "chosen" : "" });
  const link = add(add(line, "td", { class: "text" }), "a", { id: `effect-${comparison.index}` }, name);
  linkTo(link, { comparison: comparison.title, gene: GENE_KEYS[gene] });
  const numbers = numbersOf(comparison, gene);
  if (!numbers) {
    add(line, "td", { colspan: isSigned ? 3 : 1, class: "small" }, whyAbsent(comparison, gene)[0]);
    return;
  }
  if (isSigned) drawEffect(line, numbers, x);
  add(line, "td", {}, probability(numbers.fdr));
}

// Scroll the list, and not the page.
function revealChosen() {
  const [list, line] = [card.querySelector(".scroll"), card.querySelector(".chosen")];
  const [frame, { top, bottom }] = [list, line].map((node) => node.getBoundingClientRect());
  if (top < frame.top + 2 * HEIGHT || bottom > frame.bottom) list.scrollTop += top - frame.top - frame.height / 2;
}

export function showEffects({ comparison: chosen, gene }) {
  if (!card) return;
  const body = emptied(card.querySelector("tbody"));
  const title = `${geneName(gene)} in each ${hasCellTypes ? "cell type" : "comparison"}`;
  card.querySelector("h3").textContent = gene < 0 ? "No gene" : title;
  if (gene < 0) return;
  const results = COMPARISONS.map((comparison) => numbersOf(comparison, gene)).filter(Boolean);
  const [least, most] = padded(extent(results.flatMap(({ effect, low, high }) => [effect, low, high])), 0.1);
  const x = (effect) => ((effect - least) / (most - least)) * WIDTH;
  for (const [heading, comparisons] of groupBy(COMPARISONS, ({ question }) => (hasCellTypes ? question : ""))) {
    if (heading) add(add(body, "tr"), "td", { colspan: isSigned ? 4 : 2, class: "text question" }, heading);
    for (const comparison of comparisons) {
      const name = hasCellTypes ? comparison.cell_type : comparison.title;
      addEffect(body, comparison, gene, { x, isChosen: comparison === chosen, name });
    }
  }
  revealChosen();
}

if (card) {
  offerTable(card, () => {
    const { gene } = currentView();
    const names = numberColumns(COMPARISONS[0]).map(([name]) => name);
    const rows = (gene < 0 ? [] : COMPARISONS).map((comparison) => {
      const row = rowOf(comparison, gene);
      const columns = new Map(numberColumns(comparison));
      const cells = names.map((name) => (row < 0 ? Number.NaN : columns.get(name)?.(row)));
      const call = row < 0 ? whyAbsent(comparison, gene)[0] : callOf(comparison, row);
      return [DATA.ids[gene], comparison.cell_type, comparison.question, call, ...cells];
    });
    return {
      name: `${geneName(gene) ?? ""} effects`,
      rows: [["names", "cell_type", "comparison", "call", ...names], ...rows],
    };
  });
}
