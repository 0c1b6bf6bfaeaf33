// Each table as tab-separated text, and each figure as SVG or PNG, made in the browser from what is shown.

import { add, all } from "./dom.js";
import { INK, SOFT, widest } from "./draw.js";

// The page keeps about seven digits of a number, and of the logarithm of a p-value.
export const asNumber = (value) => Number(value.toPrecision(6));
export const asProbability = (height) => Number((10 ** -height).toPrecision(4));

// What a table or a figure is about, such as the chosen comparison.
const subjectOf = (holder) => holder.closest("[data-title]")?.dataset.title ?? "";

function save(blob, holder, name, suffix) {
  const stem = `${name} ${subjectOf(holder)}`.replace(/[^\p{L}\p{N}+-]+/gu, "_").replace(/^[_+-]+|_$/g, "");
  const download = `${stem.slice(0, 120)}.${suffix}`;
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

function offer(holder, format, action) {
  const attributes = { "data-format": format.toLowerCase(), "aria-label": `Download as ${format}` };
  add(holder.querySelector(".save"), "button", attributes, `↓ ${format}`).addEventListener("click", action);
}

// As in results.tsv, an apostrophe stands before a label that a spreadsheet would run as a formula.
function asCell(value = "") {
  if (typeof value === "number") return Number.isNaN(value) ? "NA" : String(value).replace("Infinity", "inf");
  const text = /^[\s\p{Cc}]*[=+\-@]/u.test(value) ? `'${value}` : value;
  return /["\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

// `describe` gives the file's `name` and `rows`.
export function offerTable(holder, describe) {
  offer(holder, "TSV", () => {
    const { name, rows } = describe();
    const lines = rows.map((row) => `${row.map((value) => asCell(value)).join("\t")}\n`);
    save(new Blob(lines, { type: "text/tab-separated-values" }), holder, name, "tsv");
  });
}

function shownRows(holder) {
  const value = (cell) => {
    const text = cell.textContent.trim();
    const isNumber = cell.matches("td:not(.text)") && /^-?\d[\d,.e+-]*$/.test(text);
    return isNumber ? Number(text.replaceAll(",", "")) : text;
  };
  return [...holder.querySelector("table").rows].map((row) => [...row.cells].map(value));
}

// XML cannot hold most control characters, so their symbols stand in.
function asXml(svg) {
  const symbolOf = (character) => (character < " " ? String.fromCharCode(0x2400 + character.charCodeAt(0)) : "\ufffd");
  return new XMLSerializer().serializeToString(svg).replace(/(?![\t\n\r])[\p{Cc}\ufffe\uffff]/gu, symbolOf);
}

// One picture of a figure's title, panels and legends, which needs no style sheet.
function picture(box) {
  const [margin, head] = [10, 34];
  const origin = box.getBoundingClientRect();
  const [width, height] = [Math.ceil(origin.width) + 2 * margin, Math.ceil(origin.height) + head + margin];
  const look = { "font-family": "Helvetica, Arial, sans-serif", "font-size": 11, fill: SOFT };
  const svg = add(document.createDocumentFragment(), "svg", {
    width,
    height,
    viewBox: `0 0 ${width} ${height}`,
    ...look,
  });
  const holder = box.parentElement;
  const title = [holder.querySelector("h3").textContent, subjectOf(holder)].filter(Boolean).join(": ");
  const size = Math.min(14, (10 * origin.width) / widest([title]));
  add(svg, "rect", { width, height, fill: "#fff" });
  add(svg, "text", { x: margin, y: 22, "font-size": size, "font-weight": 700, fill: INK }, title);
  const placeOf = (node) => {
    const { left, top, width, height } = node.getBoundingClientRect();
    return { x: left - origin.left + margin, y: top - origin.top + head, width, height };
  };
  for (const part of all("svg", box)) {
    const copy = svg.appendChild(part.cloneNode(true));
    for (const [name, value] of Object.entries(placeOf(part))) copy.setAttribute(name, value);
  }
  for (const item of all(".legend li:not(.readout)", box)) {
    const { x, y, height } = placeOf(item);
    const [indent, weight] = [item.querySelector("svg") ? 15 : 0, item.querySelector("b") ? 700 : 400];
    add(svg, "text", { x: x + indent, y: y + height / 2 + 4, "font-weight": weight, fill: INK }, item.textContent);
  }
  for (const text of all("text.strong", svg)) text.setAttribute("fill", INK);
  return new Blob([asXml(svg)], { type: "image/svg+xml" });
}

async function asPng(svg) {
  const image = Object.assign(new Image(), { src: URL.createObjectURL(svg) });
  await image.decode();
  const surface = Object.assign(document.createElement("canvas"), { width: 3 * image.width, height: 3 * image.height });
  surface.getContext("2d").drawImage(image, 0, 0, surface.width, surface.height);
  URL.revokeObjectURL(image.src);
  return new Promise((resolve) => surface.toBlob(resolve));
}

// Offer every figure, and every table that is saved as it is shown.
export function offerDownloads() {
  for (const holder of all("[data-table]")) {
    offerTable(holder, () => ({ name: holder.dataset.table, rows: shownRows(holder) }));
  }
  for (const box of all("figure:not([data-table]) .plot")) {
    const holder = box.parentElement;
    const name = () => (box.id === "gene" ? holder.querySelector("h3").textContent : box.id);
    offer(holder, "SVG", () => save(picture(box), holder, name(), "svg"));
    offer(holder, "PNG", async () => save(await asPng(picture(box)), holder, name(), "png"));
  }
}
