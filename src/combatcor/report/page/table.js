// The table of genes: search, filter, sort and pages. P-values are kept as −log10 p.

const PAGE = 12;
const table = { comparison: null, by: "p", rising: true, page: 0, least: 0 };
const collator = new Intl.Collator("en", { numeric: true });

function probability(height) {
  if (height >= 300) return "< 1e-300";
  return height > 3 ? (10 ** -height).toExponential(1) : (10 ** -height).toPrecision(2);
}

function decimal(value) {
  if (value === null) return "";
  return (Math.abs(value) >= 0.1 ? value.toFixed(2) : String(+value.toPrecision(2))).replace(/^-/, "−");
}

// An end is null where the data set no bound, as beside a group without any reads.
function intervalText(low, high) {
  if (low === null) return high === null ? "any value" : `${decimal(high)} or less`;
  return high === null ? `${decimal(low)} or more` : `${decimal(low)} to ${decimal(high)}`;
}

const isLarge = (effect) => Math.abs(effect) >= table.least;

// The genes that pass the FDR and the filter. The counts are not `whole` if some that may pass are not listed.
function filteredCounts({ rows, called, up, down }) {
  if (!table.least) return { up, down, whole: true };
  const effects = rows.effect.slice(0, called).filter(isLarge);
  const rising = effects.filter((effect) => effect > 0).length;
  return { up: rising, down: effects.length - rising, whole: called <= rows.effect.length };
}

function describeFilter(comparison) {
  if (!table.least) return "";
  const { up, down, whole } = filteredCounts(comparison);
  const left = `${whole ? "" : "At least "}${thousands(up + down)} of the ${thousands(comparison.called)} genes that differ`;
  return `${left} reach ±${table.least}. The FDR is still that of the whole list: to test for effects this large, use min_lfc.`;
}

function tableColumns({ rows, signed, called }) {
  const [name, id] = [(i) => geneName(rows.gene[i]), (i) => DATA.ids[rows.gene[i]]];
  const number = (key) => ({ key, value: (i) => rows[key][i] ?? 0, text: (i) => decimal(rows[key][i]) });
  const chance = (key) => ({ key, value: (i) => i, text: (i) => probability(rows[key][i]), rising: true });
  const tone = (i) => (i < called ? (rows.effect[i] > 0 ? "up" : "down") : "");
  const interval = (i) => intervalText(rows.low[i], rows.high[i]);
  return [
    { key: "gene", title: "Gene", value: name, text: name, kind: "text", rising: true },
    DATA.symbols && { key: "id", title: "ID", value: id, text: id, kind: "text extra", rising: true },
    signed && { ...number("effect"), title: DATA.effect, tone },
    signed && { key: "low", title: "95% interval", value: (i) => rows.low[i] ?? -Number.MAX_VALUE, text: interval, kind: "extra" },
    signed && rows.shrunk && { ...number("shrunk"), title: "Shrunken", kind: "extra" },
    { ...chance("p"), title: "p" },
    { ...chance("fdr"), title: "FDR" },
    { ...number("mean"), title: "Mean", kind: "extra" },
  ].filter(Boolean);
}

function matchingRows({ rows, called }) {
  const words = byId("search").value.toLowerCase().split(/[\s,;]+/).filter(Boolean);
  const listed = byId("only-called").checked ? Math.min(called, rows.p.length) : rows.p.length;
  const shown = range(listed).filter((i) => isLarge(rows.effect[i]));
  const names = (i) => `${geneName(rows.gene[i])} ${DATA.ids[rows.gene[i]]}`.toLowerCase();
  return words.length ? shown.filter((i) => words.some((word) => names(i).includes(word))) : shown;
}

function sortedRows() {
  const { value, kind = "" } = tableColumns(table.comparison).find(({ key }) => key === table.by);
  const compare = kind.includes("text") ? collator.compare : (a, b) => a - b;
  return matchingRows(table.comparison).sort((a, b) => (table.rising ? 1 : -1) * compare(value(a), value(b)));
}

// Every page of the table, under the names of the full table's columns.
function geneRows() {
  const { rows, signed, called } = table.comparison;
  const chance = (key) => (i) => Number((10 ** -rows[key][i]).toPrecision(3));
  const columns = [
    DATA.symbols && ["symbol", (i) => geneName(rows.gene[i])],
    ["names", (i) => DATA.ids[rows.gene[i]]],
    ["call", (i) => (i >= called ? "" : !signed ? "differs" : rows.effect[i] > 0 ? "up" : "down")],
    signed && ["logfoldchanges", (i) => rows.effect[i]],
    signed && ["ci_low", (i) => rows.low[i] ?? "-inf"],
    signed && ["ci_high", (i) => rows.high[i] ?? "inf"],
    signed && rows.shrunk && ["logfoldchanges_shrunk", (i) => rows.shrunk[i]],
    ["pvals", chance("p")],
    ["pvals_adj", chance("fdr")],
    ["means", (i) => rows.mean[i]],
  ].filter(Boolean);
  return [columns.map(([name]) => name), ...sortedRows().map((i) => columns.map(([, value]) => value(i)))];
}

function setTable(comparison) {
  table.comparison = comparison;
  table.least = comparison.signed ? Math.abs(byId("least-effect").valueAsNumber) || 0 : 0;
  byId("filter").hidden = !comparison.signed;
  byId("filtered").textContent = describeFilter(comparison);
  const [columns, head] = [tableColumns(comparison), byId("genes").querySelector("thead tr")];
  if (!columns.some(({ key }) => key === table.by)) Object.assign(table, { by: "p", rising: true });
  head.replaceChildren();
  for (const { key, title, kind = "", rising = false } of columns) {
    add(add(head, "th", { class: kind, "data-key": key }), "button", {}, title).addEventListener("click", () => {
      fillTable({ by: key, rising: table.by === key ? !table.rising : rising, page: 0 });
    });
  }
  const { tested, untested, rows } = comparison;
  byId("limits").textContent = [
    "Click a heading to sort. Separate several genes by spaces.",
    comparison.signed && rows.shrunk ? "A shrunken effect is drawn towards zero as far as it is uncertain: rank genes by it." : "",
    comparison.signed && (rows.low.includes(null) || rows.high.includes(null))
      ? "Where a group has no reads, the interval has only one end: report that end, and not the effect."
      : "",
    rows.p.length < tested
      ? `To keep this file small, the table has only the best ${thousands(rows.p.length)} of ${thousands(tested)} genes, and the plots thin out the others.`
      : "",
    untested ? `Genes without a p-value, and not listed: ${thousands(untested)}.` : "",
    "The download has every page, in rounded numbers. The full table is results.tsv on the command line, and cc.get.de_table in Python.",
  ].join(" ");
  byId("genes").hidden = false;
  fillTable({ page: 0 });
}

function fillTable(changes) {
  const { comparison, by, rising, page } = Object.assign(table, changes);
  const columns = tableColumns(comparison);
  const found = sortedRows();
  const [body, start] = [byId("genes").querySelector("tbody"), page * PAGE];
  body.replaceChildren();
  for (const i of found.slice(start, start + PAGE)) {
    const row = add(body, "tr");
    for (const { kind = "", tone, text } of columns) add(row, "td", { class: tone ? tone(i) : kind }, text(i));
  }
  for (const heading of byId("genes").querySelectorAll("th")) {
    if (heading.dataset.key === by) heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
    else heading.removeAttribute("aria-sort");
  }
  const cut = comparison.rows.p.length < comparison.tested;
  const among = cut ? "the best genes, which are all that is listed" : "those tested";
  byId("count").textContent = found.length
    ? `${thousands(start + 1)} to ${thousands(Math.min(start + PAGE, found.length))} of ${thousands(found.length)} ${cut ? "listed " : ""}genes`
    : `No such gene${table.least ? ` that reaches ±${table.least}` : ""} among ${among}`;
  byId("previous").disabled = !page;
  byId("next").disabled = start + PAGE >= found.length;
}

for (const id of ["search", "only-called"]) byId(id).addEventListener("input", () => fillTable({ page: 0 }));
byId("previous").addEventListener("click", () => fillTable({ page: table.page - 1 }));
byId("next").addEventListener("click", () => fillTable({ page: table.page + 1 }));
