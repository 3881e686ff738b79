// Writing into the page. All text goes through `setText`, so none is ever read as markup.

// Characters that cannot be seen, or that turn the text around them.
const CONTROLS = /[\0-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g;
const escaped = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;

export const byId = (id) => document.getElementById(id);

/** It leaves equal text alone, so that a reader's selection stays. */
export function setText(element, value) {
  const text = String(value).replaceAll("\r\n", "\n").replace(CONTROLS, escaped);
  if (element.textContent !== text) element.textContent = text;
}

export function setTexts(textsById) {
  for (const [id, text] of Object.entries(textsById)) setText(byId(id), text);
}

export function setAttribute(element, name, value) {
  if (value === null) element.removeAttribute(name);
  else if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
}

export function setSign(element, tone, text) {
  setAttribute(element, "data-tone", tone);
  setText(element, text);
}

export function setBar(bar, share) {
  bar.firstElementChild.style.width = `${100 * Math.min(share || 0, 1)}%`;
}

export function setVerdict(tone, headline, note) {
  setAttribute(byId("verdict"), "data-tone", tone);
  setTexts({ headline, note });
}

const rowsOf = new WeakMap();

/** One child for each `[key, value]`. A key keeps its element, and so its focus and its state. */
export function setRows(parent, templateId, entries, fill) {
  const before = rowsOf.get(parent) ?? new Map();
  const make = () => byId(templateId).content.firstElementChild.cloneNode(true);
  const rows = new Map(entries.map(([key]) => [key, before.get(key) ?? make()]));
  for (const [key, row] of before) if (!rows.has(key)) row.remove();
  let next = parent.firstElementChild;
  for (const [key, value] of entries) {
    const row = rows.get(key);
    fill(row, key, value);
    if (row === next) next = next.nextElementSibling;
    else parent.insertBefore(row, next);
  }
  rowsOf.set(parent, rows);
}
