// The page's one state. It is kept in the address, so that Back, a reload and a copied link restore it. The controls and
// everything else are drawn from it.
//
// Each value is text. A control names its value in `data-state`, and `at` names the section that is in view.

import { add, all, byId, onPaper } from "./dom.js";

export const state = {};
// Values in the address that are not in their menus, as in a link to an older report.
export const strays = [];

let draw = () => {};
let follow = () => ({});
let beingTyped = null;

const address = (values) => `#${new URLSearchParams(Object.entries(values).filter(([, value]) => value))}`;

function readAddress() {
  const hash = location.hash.slice(1);
  for (const name of Object.keys(state)) delete state[name];
  Object.assign(state, hash.includes("=") ? Object.fromEntries(new URLSearchParams(hash)) : { at: hash });
  strays.length = 0;
  for (const field of all("[type=number][data-state]")) {
    if (!/^-?\d*\.?\d+(e[+-]?\d+)?$/i.test(state[field.dataset.state])) delete state[field.dataset.state];
  }
  for (const menu of all("select[data-state]")) {
    const [options, wanted] = [[...menu.options], state[menu.dataset.state]];
    if (options.some((option) => option.value === wanted)) continue;
    if (wanted) strays.push(wanted);
    state[menu.dataset.state] = (options.find((option) => option.defaultSelected) ?? options[0])?.value;
  }
}

function remember(method, url) {
  try {
    history[method]({ top: scrollY }, "", url && new URL(url, location.href));
  } catch {
    // A preview in a frame may have no history. The page works without.
  }
}

function render() {
  for (const control of all("[data-state]")) {
    const value = state[control.dataset.state] ?? "";
    if (control.type === "checkbox") control.checked = Boolean(value);
    else if (control.value !== value) control.value = value;
  }
  // Tables are made anew, so the link or button that had the focus is found again by its id.
  const focused = document.activeElement?.id;
  draw();
  if (focused && document.activeElement.id !== focused) byId(focused)?.focus({ preventScroll: true });
}

function goTo(id) {
  const target = byId(id);
  if (!target) return;
  (target.closest("[data-section]") ?? target).scrollIntoView();
  if (target.tabIndex < 0) target.tabIndex = -1;
  target.focus({ preventScroll: true });
}

const sectionInView = () =>
  all("h2[id]").findLast((heading) => heading.getBoundingClientRect().top < 0.75 * innerHeight)?.id;

const withConsequences = (changes) => ({ ...follow(changes), ...changes });

// Back undoes a change. Those that follow each other with the same `typing`, as keys do, are undone together.
export function change(changes, typing = null) {
  const [before, isRepeated] = [address(state), typing !== null && typing === beingTyped];
  remember("replaceState");
  Object.assign(state, { at: sectionInView() }, withConsequences(changes));
  beingTyped = typing;
  strays.length = 0;
  remember(isRepeated || address(state) === before ? "replaceState" : "pushState", address(state));
  render();
  if (changes.at) goTo(changes.at);
}

// Let a link make changes. It can also be copied, or opened in another tab.
export function linkTo(anchor, changes, afterwards = () => {}) {
  anchor.href = address({ ...state, ...withConsequences(changes) });
  anchor.onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    change(changes);
    afterwards();
  };
  return anchor;
}

export function fillMenu(menu, values) {
  for (const value of values) add(menu, "option", { value }, value);
}

function restore() {
  beingTyped = null;
  readAddress();
  render();
  if (history.state) scrollTo(0, history.state.top);
  else goTo(state.at);
}

function listen() {
  for (const control of all("[data-state]")) {
    const name = control.dataset.state;
    control.addEventListener("input", () => {
      if (control.type === "checkbox") change({ [name]: control.checked ? "1" : "" });
      else change({ [name]: control.value }, control.tagName === "INPUT" ? name : null);
    });
    control.addEventListener("change", () => {
      beingTyped = null;
    });
  }
  for (const button of all("[data-button-for]")) {
    button.addEventListener("click", () => change({ [button.dataset.buttonFor]: button.value }));
  }
  for (const anchor of all("a[data-jump]")) {
    anchor.addEventListener("click", (event) => {
      event.preventDefault();
      change({ at: anchor.hash.slice(1) });
    });
  }
  let [timer, width] = [0, document.body.clientWidth];
  addEventListener("scroll", () => {
    clearTimeout(timer);
    // This also mends an address that the browser refused, as it does when changes come too fast.
    timer = setTimeout(() => remember("replaceState", address(state)), 150);
  });
  addEventListener("popstate", restore);
  addEventListener("pageshow", (event) => event.persisted && restore());
  addEventListener("resize", () => {
    if (document.body.clientWidth === width || onPaper()) return;
    width = document.body.clientWidth;
    render();
  });
}

// Paper has a layout of its own, in which the figures are drawn again.
function drawForPrint() {
  let top = 0;
  addEventListener("beforeprint", () => {
    if (!onPaper()) top = scrollY;
    document.body.classList.add("paper");
    render();
  });
  addEventListener("afterprint", () => {
    document.body.classList.remove("paper");
    render();
    scrollTo(0, top);
  });
}

// `drawPage` shows the state. `consequences` gives what else some changes change, such as the page of a table.
export function start(drawPage, consequences = follow) {
  [draw, follow] = [drawPage, consequences];
  history.scrollRestoration = "manual";
  document.body.removeAttribute("aria-busy");
  listen();
  drawForPrint();
  restore();
  performance.mark("drawn");
}
