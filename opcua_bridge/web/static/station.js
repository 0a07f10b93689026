import { cell, choices, copy, el, get, millis, pill, rowsThatFit, show, state, table, toneOf } from "./dom.js";
import { trendView } from "./trend.js";

const VALUE_COLUMNS = [
  ["Name", "17%"], ["Value", "21%", "right"], ["Quality", "17%"], ["Age", "7%", "right"],
  ["Type", "13%"], ["NodeId (click to copy)"],
];
const FORMATS = {
  Hex: (word) => word.toString(16).toUpperCase().padStart(4, "0"),
  Decimal: String,
  Bits: (word) => word.toString(2).padStart(16, "0").replace(/(.{4})(?=.)/g, "$1 "),
};

export function stationView(root, name, refresh) {
  const [head, tools, body, below] = [el("section"), el("span", { class: "group push" }), el("div"), el("div")];
  const search = el("input", { type: "search", "aria-label": "Search", oninput: () => go({ start: 0 }) });
  const ui = { tab: "Values", format: "Hex", start: 0, chosen: null, copied: null, seen: new Map() };
  const trend = trendView(below, name);
  root.append(head, el("section", {}, el("div", { class: "bar" }, search, tools), body), below);

  function go(change) {
    Object.assign(ui, change);
    if ("start" in change && ui.tab === "Memory" && document.activeElement === search) {
      const word = Number(search.value.match(/\d+/)?.[0] ?? 0);
      ui.start = word - (word % 10);
    }
    refresh();
  }

  function pager(size, total) {
    const step = (label, start, disabled) => el("button", { disabled, onclick: (event) => { event.target.focus(); go({ start }); } }, label);
    return [step("Previous", Math.max(0, ui.start - size), ui.start === 0), step("Next", ui.start + size, ui.start + size >= total)];
  }

  async function values(current) {
    const count = Math.min(100, rowsThatFit(480, 30));
    const { rows, total } = await get("values", { station: name, q: search.value, start: ui.start, count });
    if (!current()) return;
    const place = total ? `${ui.start + 1}–${ui.start + rows.length} of ${total}` : "Nothing matches";
    show(tools, el("span", { class: "muted" }, place), pager(count, total));
    if (!rows.some((row) => row.name === ui.chosen)) Object.assign(ui, { chosen: rows.find(plottable)?.name });
    show(body, table("values", VALUE_COLUMNS, rows.map(valueRow)));
    trend(rows.find((row) => row.name === ui.chosen));
  }

  function valueRow(row) {
    const onclick = () => plottable(row) && row.name !== ui.chosen && go({ chosen: row.name });
    const copyIt = (event) => {
      event.stopPropagation();
      copy(row.node_id);
      go({ copied: row.name });
      setTimeout(() => (ui.copied = null), 1000);
    };
    return el("tr", { class: row.name === ui.chosen && "chosen", onclick },
      el("td", { title: row.description || row.name }, row.name),
      el("td", { class: "right", title: row.value }, el("span", { class: "strong" }, row.state ?? row.value ?? "–"), el("span", { class: "muted" }, row.state ? ` (${row.value})` : row.unit ? ` ${row.unit}` : "")),
      el("td", { title: row.quality }, pill(toneOf(row.quality), row.quality)),
      cell("right muted", row.value === null ? "–" : age(row.age)),
      el("td", { class: "muted", title: row.address }, row.type, row.writable ? " · rw" : ""),
      cell("mono", el("button", { title: row.node_id, onclick: copyIt }, ui.copied === row.name ? "Copied" : row.node_id)));
  }

  async function memory(current, size) {
    const across = ui.format === "Bits" ? 5 : 10;
    const count = across * Math.min(40, rowsThatFit(230, 30));
    ui.start = Math.min(ui.start, size - across);
    const start = ui.start;
    const words = await get("memory", { station: name, start, count });
    if (!current()) return;
    show(tools, choices(Object.keys(FORMATS), ui.format, (format) => go({ format })), pager(count, size));
    const steps = [...Array(across).keys()];
    const rows = [];
    for (let first = start; first < Math.min(start + count, size); first += across) {
      rows.push(el("tr", {}, el("th", {}, `D${String(first).padStart(4, "0")}`), steps.map((step) => wordCell(first + step, words))));
    }
    show(body, table("grid", [["", "70"], ...steps.map((step) => [`+${step}`])], rows));
    trend(null);
  }

  function wordCell(address, words) {
    const [word, quality] = words[address] ?? [null, "BadNodeIdUnknown"];
    const before = ui.seen.get(address);
    const changed = before?.word != null && word !== null && before.word !== word;
    const now = changed || !before ? { word, at: changed ? Date.now() : 0 } : { ...before, word };
    ui.seen.set(address, now);
    const tone = quality !== "Good" ? toneOf(quality) : word ? "strong" : "muted";
    // A new key makes a new cell, which restarts the flash.
    const attributes = { class: `${tone} ${Date.now() - now.at < 900 ? "flash" : ""}`, title: `${address}: ${quality}`, "data-key": now.at };
    return el("td", attributes, word === null ? "–" : FORMATS[ui.format](word));
  }

  return async (status, current) => {
    const line = status.lines.find((each) => each.stations.some((station) => station.name === name));
    const station = line?.stations.find((each) => each.name === name);
    body.parentNode.hidden = below.hidden = !station;
    if (!station) return show(head, el("div", { class: "bar" }, `There is no station ${name}.`));
    const facts = [`${station.model}, station ${station.number} on ${line.name}`, station.connected && station.response_time && `answers in ${millis(station.response_time)}`];
    const choose = (tab) => {
      search.value = "";
      go({ tab, start: 0 });
    };
    show(head,
      el("div", { class: "bar" }, el("h2", {}, name), state(station), el("span", { class: "muted" }, facts.filter(Boolean).join(" · ")),
        el("span", { class: "push" }), station.size > 0 && choices(["Values", "Memory"], ui.tab, choose)),
      !station.connected && station.last_error !== "" && el("p", { class: "note bad" }, line.last_error || station.last_error));
    search.placeholder = ui.tab === "Values" ? "Search by name or address" : "Go to an address";
    await (ui.tab === "Values" ? values(current) : memory(current, station.size));
  };
}

const plottable = (row) => !/String|\[/.test(row.type);

function age(seconds) {
  if (seconds < 60) return `${Math.max(0, seconds).toFixed(1)} s`;
  return seconds < 3600 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}
