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
      enter(withoutVersion(name), gene);
    });
  }
  return { columns, genesOf };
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
