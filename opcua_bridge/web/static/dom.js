// Everything reaches the page as text nodes, so no name or device text can become markup.

export function el(tag, attributes = {}, ...children) {
  const svg = ["svg", "path", "text"].includes(tag);
  const node = svg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child !== false && child != null));
  return node;
}

// Change only what differs, so that a click, a selection or the focus survives each refresh.
export function show(parent, ...children) {
  const wanted = el("div", {}, ...children);
  patch(parent, wanted);
}

function patch(parent, wanted) {
  const fresh = [...wanted.childNodes];
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
  fresh.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName || old.dataset?.key !== node.dataset?.key) old.replaceWith(node);
    else if (node.nodeType === Node.TEXT_NODE) old.data !== node.data && (old.data = node.data);
    else {
      for (const { name } of [...old.attributes]) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      old.onclick = node.onclick;
      patch(old, node);
    }
  });
}

export async function get(route, query = {}) {
  const url = new URL(`api/${route}?${new URLSearchParams(query)}`, location.origin);
  const response = await fetch(url, { signal: AbortSignal.timeout(7000) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// Each column is [title, width, class].
export function table(kind, columns, rows) {
  const heads = columns.map(([title, , align]) => el("th", { class: align }, title));
  const widths = columns.map(([, width]) => el("col", { width }));
  return el("table", { class: kind }, el("colgroup", {}, widths), el("thead", {}, el("tr", {}, heads)), el("tbody", {}, rows));
}

export const cell = (kind, ...children) => el("td", { class: kind }, ...children);
export const pill = (tone, text) => el("span", { class: `pill ${tone}` }, text);
export const toneOf = (quality) => (quality === "Good" ? "good" : quality.startsWith("Bad") ? "bad" : "warn");
export const millis = (seconds) => `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
export const link = (kind, name) => `#${kind}/${encodeURIComponent(name)}`;
export const state = (station) => (!station.enabled ? pill("muted", "Out of service") : station.connected ? pill("good", "Connected") : pill("bad", "Offline"));
export const rowsThatFit = (taken, height) => Math.max(5, Math.floor((innerHeight - taken) / height));

export function choices(options, chosen, choose) {
  const button = (option) => el("button", { "aria-pressed": String(option === chosen), onclick: () => choose(option) }, option);
  return el("span", { class: "group" }, options.map(button));
}

export function copy(text) {
  if (navigator.clipboard) return navigator.clipboard.writeText(text);
  const box = document.body.appendChild(el("textarea", {}, text)); // plain HTTP has no clipboard API
  box.select();
  document.execCommand("copy");
  box.remove();
}

export function download(name, lines) {
  const href = URL.createObjectURL(new Blob(lines, { type: "text/plain" }));
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10_000);
}

export const dateTime = (seconds) => new Date(seconds * 1000).toLocaleString("sv"); // as 2026-01-05 08:30:00
