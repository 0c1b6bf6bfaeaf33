// Making elements. Labels enter the page as text nodes only, never as markup.

export const byId = (id) => document.getElementById(id);
export const all = (selector, parent = document) => [...parent.querySelectorAll(selector)];
export const onPaper = () => document.body.classList.contains("paper");

export function add(parent, tag, attributes = {}, text = null) {
  const inSvg = tag === "svg" || parent instanceof SVGElement;
  const node = inSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== null) node.textContent = text;
  return parent.appendChild(node);
}

export const hint = (node, text) => add(node, "title", {}, text);

export function emptied(node) {
  node.replaceChildren();
  return node;
}

// Empty a figure, and draw it again unless it has nothing to show.
export function figure(id, isWanted, draw) {
  const box = byId(id);
  if (!box) return;
  emptied(box).parentElement.hidden = !isWanted;
  // In a frame that is not shown there is no room. The page is drawn again when its width changes.
  if (isWanted && box.clientWidth > 100) draw(box);
}

// Give the buttons of a table's pages their targets, and say which of its rows are shown.
export function turnPages(card, { count, page, size, noun }) {
  const last = Math.max(Math.ceil(count / size), 1);
  const shown = Math.min(Math.max(Math.floor(Number(page)) || 1, 1), last);
  const [start, stop] = [(shown - 1) * size, Math.min(shown * size, count)];
  const [first, end, total] = [start + 1, stop, count].map((number) => number.toLocaleString("en-US"));
  card.querySelector(".count").textContent = count ? `${first} to ${end} of ${total} ${noun}` : `No ${noun} to list`;
  Object.assign(card.querySelector(".previous"), { value: shown - 1, disabled: shown === 1 });
  Object.assign(card.querySelector(".next"), { value: shown + 1, disabled: shown === last });
  return [start, stop];
}
