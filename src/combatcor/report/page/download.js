// Each table as tab-separated text, and each figure as SVG or PNG, made in the browser from what is shown.

function save(blob, name) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

// What a table or a figure is about: the chosen comparison, its cell type, or the whole result.
function subjectOf(node) {
  const { title, cell_type: cellType } = DATA.comparisons[chosen];
  if (node.closest("[data-title]")) return node.closest("[data-title]").dataset.title;
  if (node.closest("#of-comparison") || node.querySelector("#histogram")) return title;
  return node.closest("#of-study") && !node.closest(".once") ? cellType : "";
}

const fileName = (node, name, suffix) =>
  `${`${name} ${subjectOf(node)}`.trim().replace(/[^\p{L}\p{N}+-]+/gu, "_").slice(0, 120)}.${suffix}`;

function shownRows(holder) {
  const text = (cell) => {
    const words = (cell.querySelector("b") ?? cell).textContent.trim();
    return cell.classList.contains("text") || cell.tagName === "TH" ? words : words.replaceAll(",", "");
  };
  return [...holder.querySelector("table").rows].map((row) => [...row.cells].map(text));
}

function overviewRows() {
  const rows = DATA.comparisons.map((own) => {
    const directions = own.signed ? [own.down, own.up] : ["", ""];
    return [own.cell_type, own.question, own.called, ...directions, own.tested, own.samples, own.best.join(", ")];
  });
  const all = [["Cell type", "Comparison", "Genes that differ", "Down", "Up", "Tested", "Samples", "Strongest evidence"], ...rows];
  return DATA.comparisons[0].cell_type ? all : all.map((row) => row.slice(1));
}

function saveTable(holder, name) {
  const rows = ({ genes: geneRows, overview: overviewRows }[name] ?? shownRows)(holder);
  const quoted = (text) => (/["\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const lines = rows.map((row) => `${row.map((value) => quoted(String(value ?? ""))).join("\t")}\n`);
  // A file outlives the page that says what it lacks, so its name says it.
  const { rows: listed, tested } = table.comparison;
  const cut = name === "genes" && listed.p.length < tested ? `best ${listed.p.length} ` : "";
  const filtered = name === "genes" && rows.length - 1 < listed.p.length ? "filtered " : "";
  save(new Blob(lines, { type: "text/tab-separated-values" }), fileName(holder, filtered + cut + name, "tsv"));
}

// One picture of a figure's title, panels and legends, which needs no style sheet.
function picture(box) {
  const [margin, head] = [10, 34];
  const origin = box.getBoundingClientRect();
  const [width, height] = [Math.ceil(origin.width) + 2 * margin, Math.ceil(origin.height) + head + margin];
  const look = { "font-family": "Helvetica, Arial, sans-serif", "font-size": 11, fill: SOFT };
  const svg = add(document.createDocumentFragment(), "svg", { width, height, viewBox: `0 0 ${width} ${height}`, ...look });
  const holder = box.parentElement;
  const title = [holder.querySelector("h3").textContent, subjectOf(holder)].filter(Boolean).join(": ");
  const size = Math.min(14, (10 * origin.width) / widest([title]));
  add(svg, "rect", { width, height, fill: "#fff" });
  add(svg, "text", { x: margin, y: 22, "font-size": size, "font-weight": 700, fill: INK }, title);
  const placeOf = (node) => {
    const { left, top, width, height } = node.getBoundingClientRect();
    return { x: left - origin.left + margin, y: top - origin.top + head, width, height };
  };
  for (const part of box.querySelectorAll("svg")) {
    const copy = svg.appendChild(part.cloneNode(true));
    for (const [name, value] of Object.entries(placeOf(part))) copy.setAttribute(name, value);
  }
  for (const item of box.querySelectorAll(".legend li:not(.readout)")) {
    const { x, y, height } = placeOf(item);
    const [indent, weight] = item.querySelector("svg") ? [15, 400] : [0, 700];
    add(svg, "text", { x: x + indent, y: y + height / 2 + 4, "font-weight": weight, fill: INK }, item.textContent);
  }
  for (const text of svg.querySelectorAll("text.strong")) text.setAttribute("fill", INK);
  return new Blob([new XMLSerializer().serializeToString(svg)], { type: "image/svg+xml" });
}

async function asPng(svg) {
  const image = Object.assign(new Image(), { src: URL.createObjectURL(svg) });
  await image.decode();
  const surface = Object.assign(document.createElement("canvas"), { width: 3 * image.width, height: 3 * image.height });
  surface.getContext("2d").drawImage(image, 0, 0, surface.width, surface.height);
  URL.revokeObjectURL(image.src);
  return new Promise((resolve) => surface.toBlob(resolve));
}

function offerDownloads() {
  const offer = (holder, format, action) => {
    const attributes = { "data-format": format.toLowerCase(), "aria-label": `Download as ${format}` };
    add(holder.querySelector(".save"), "button", attributes, `↓ ${format}`).addEventListener("click", action);
  };
  for (const holder of document.querySelectorAll("[data-table]")) {
    if (holder.querySelector(".save")) offer(holder, "TSV", () => saveTable(holder, holder.dataset.table));
  }
  for (const box of document.querySelectorAll("figure .plot")) {
    const holder = box.parentElement;
    if (box.id === "design") {
      offer(holder, "TSV", () => saveTable(holder, box.id));
    } else {
      offer(holder, "SVG", () => save(picture(box), fileName(holder, box.id, "svg")));
      offer(holder, "PNG", async () => save(await asPng(picture(box)), fileName(holder, box.id, "png")));
    }
  }
}
