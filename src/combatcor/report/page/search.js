// Finding genes by symbol or id, in any letter case.

import { DATA } from "./data.js";

export const EXACT = 0;
const [AT_START, WITHIN] = [1, 2];

let index = null;

function makeIndex() {
  const columns = [DATA.symbols, DATA.ids].filter(Boolean).map((names) => names.map((name) => name.toLowerCase()));
  const genesOf = new Map();
  const enter = (name, gene) => genesOf.get(name)?.push(gene) ?? genesOf.set(name, [gene]);
  for (const names of columns) {
    names.forEach((name, gene) => {
      for (const part of partsOf(name)) enter(withoutVersion(part), gene);
    });
  }
  return { columns, genesOf };
}

// A name that joins a symbol and an Ensembl id, as CD79A_ENSG00000105369 does, is also known by each.
function partsOf(name) {
  const joint = /^(.+)[_|](ens[a-z]*\d{6}[\d.]*)$/.exec(name) ?? /^(ens[a-z]*\d{6}[\d.]*)[_|](.+)$/.exec(name);
  return joint ?? [name];
}

const withoutVersion = (name) => (name.startsWith("ens") ? name.replace(/(\d{6})\.\d+$/, "$1") : name);
const named = (word) => index.genesOf.get(withoutVersion(word.toLowerCase())) ?? [];

function partlyNamed(text) {
  const [part, closeness] = [text.toLowerCase(), new Map()];
  for (const names of index.columns) {
    names.forEach((name, gene) => {
      const place = name.indexOf(part);
      if (place >= 0) closeness.set(gene, Math.min(place ? WITHIN : AT_START, closeness.get(gene) ?? WITHIN));
    });
  }
  return closeness;
}

// Whether one letter more, less or other, or two that changed places, make one word the other.
function isOneSlipApart(a, b) {
  if (Math.abs(a.length - b.length) > 1) return false;
  let i = 0;
  while (i < a.length && a[i] === b[i]) i++;
  const isSwap = a[i] === b[i + 1] && a[i + 1] === b[i] && a.slice(i + 2) === b.slice(i + 2);
  return isSwap || a.slice(i + 1) === b.slice(i + 1) || a.slice(i + 1) === b.slice(i) || a.slice(i) === b.slice(i + 1);
}

// The genes that a word may be a misspelling of. Ids that differ by a digit have nothing to do with each other.
export function nearlyNamed(word) {
  const [wanted, names] = [word.toLowerCase(), index.columns[0]];
  const plain = wanted.replace(/[-_ ]/g, "");
  if (named(plain).length) return named(plain);
  if (wanted.length < 4 || /\d{5}/.test(wanted)) return [];
  return [...names.keys()].filter((gene) => isOneSlipApart(wanted, names[gene]));
}

// Give how closely each gene that is found matches, and the words that match none. The text is a name or a part of one,
// which may have spaces; or else a list of whole names.
export function findGenes(text) {
  index ??= makeIndex();
  const closeness = partlyNamed(text);
  const words = closeness.size ? [text] : text.split(/[\s,;]+/).filter(Boolean);
  for (const gene of words.flatMap(named)) closeness.set(gene, EXACT);
  return {
    closeness,
    unknown: closeness.size && words.length === 1 ? [] : words.filter((word) => !named(word).length),
  };
}
