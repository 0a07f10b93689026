// The health of the lines, and the view of their stations.

/** @import { Child } from "./dom.js" */
/** @import { Place } from "./place.js" */
/** @import { Line, Station, Status, View } from "./types.js" */

import { el, show } from "./dom.js";
import { grouped, millis } from "./format.js";
import {
  bar,
  choices,
  errorNote,
  muted,
  note,
  pill,
  searchBox,
  stationPill,
  table,
} from "./parts.js";
import { link, remember } from "./place.js";

const LINE_COLUMNS = {
  Line: "strong",
  State: "",
  Connected: "right",
  Load: "right",
  Cycle: "right wide-only",
  Port: "muted wide-only",
};
const STATION_COLUMNS = {
  Station: "station-name",
  Number: "wide-only",
  State: "station-state",
  Response: "right wide-only",
  Requests: "right wide-only",
  Timeouts: "right",
  Checksum: "right wide-only",
  Refusals: "right wide-only",
};
const SELECTIONS = { all: "All", connected: "Connected", offline: "Offline" };

/**
 * @param {string} label
 * @param {Child[]} value
 */
export const figure = (label, ...value) => el("span", {}, muted(`${label} `), ...value);

/** @param {Line[]} lines */
export function linesTable(lines) {
  const rows = lines.map((line) => {
    const href = link("stations", "", { line: line.name });
    const inService = line.stations.filter((station) => station.enabled);
    const connected = inService.filter((station) => station.connected);
    return [
      el("a", { href }, line.name),
      linePill(line),
      el("a", { href, class: "whole" }, `${connected.length} of ${inService.length}`),
      load(line),
      cycle(line),
      portText(line),
    ];
  });
  return table(LINE_COLUMNS, rows);
}

/** @param {Line} line */
function linePill({ enabled, port_open, overloaded }) {
  if (!enabled) return pill("muted", "Out of service");
  if (!port_open) return pill("bad", "Port closed");
  return overloaded ? pill("warn", "Overloaded") : pill("good", "Port open");
}

/** @param {Line} line */
function load({ busy }) {
  const meter = el("meter", {
    value: busy,
    high: 0.9,
    optimum: 0,
    class: "wide-only",
    "aria-hidden": "true",
  });
  return el(
    "span",
    { class: "whole" },
    meter,
    el("span", { class: "percent" }, `${Math.round(busy * 100)}%`),
  );
}

/** @param {Line} line */
function cycle({ role, cycle_time }) {
  if (role !== "master") return "–";
  return cycle_time ? millis(cycle_time) : "idle";
}

/** @param {Line} line */
const portText = ({ port, serial, role }) => `${port} · ${serial} · ${role}`;

/**
 * @param {Place} place
 * @param {() => void} refresh
 * @returns {View}
 */
export function stationsView({ query }, refresh) {
  const onlyLine = query.get("line") ?? "";
  let selection = query.get("show") ?? "all";
  const search = searchBox("Search stations", query.get("q") ?? "", () => choose(selection));
  const tools = el("span", { class: "group push" });
  const cards = el("div");
  const head = el("section", {}, bar(el("h2", {}, "Stations"), search, tools));

  /** @param {string} chosen */
  function choose(chosen) {
    selection = chosen;
    remember({ line: onlyLine, show: selection, q: search.value });
    refresh();
  }

  /** @param {Station} station */
  function isWanted({ name, enabled, connected }) {
    if (selection === "connected" && !connected) return false;
    if (selection === "offline" && (connected || !enabled)) return false;
    const words = search.value.toLowerCase().split(/\s+/);
    return words.every((word) => name.toLowerCase().includes(word));
  }

  /** @param {Status} status */
  function update(status) {
    const allLines = onlyLine && el("a", { href: link("stations") }, "All lines");
    show(tools, allLines, choices(SELECTIONS, selection, choose));
    const found = [];
    for (const line of status.lines) {
      const stations = line.stations.filter(isWanted);
      const isShown = onlyLine ? line.name === onlyLine : stations.length > 0;
      if (isShown) found.push(lineCard(line, stations));
    }
    show(cards, found.length ? found : el("section", {}, note("No station matches.")));
  }

  return { title: "Stations", root: el("div", {}, head, cards), update };
}

/**
 * @param {Line} line
 * @param {Station[]} stations
 */
function lineCard(line, stations) {
  const isMaster = line.role === "master";
  const head = bar(
    el("h2", {}, line.name),
    linePill(line),
    muted(portText(line)),
    el("span", { class: "push" }),
    figure("Load", load(line)),
    isMaster && figure("Cycle", cycle(line)),
    isMaster && figure("Writes waiting", String(line.writes_waiting)),
    line.traceable && el("a", { href: link("trace", line.name) }, "Frame trace"),
  );
  const rows = table(STATION_COLUMNS, stations.map(stationCells));
  return el("section", {}, head, errorNote(line.last_error), rows);
}

/** @param {Station} station */
function stationCells(station) {
  const isOffline = station.enabled && !station.connected;
  const error =
    station.last_error && (isOffline ? station.last_error : `Last error: ${station.last_error}`);
  return [
    [
      el("a", { class: "strong", href: link("station", station.name) }, station.name),
      error && el("small", { class: isOffline ? "bad" : "muted" }, error),
    ],
    [`${station.number} `, muted(station.model)],
    stationPill(station),
    station.connected && station.response_time ? millis(station.response_time) : "–",
    grouped(station.requests),
    faultCount(station.timeouts),
    faultCount(station.checksum_errors),
    faultCount(station.refusals),
  ];
}

/** @param {number} count */
const faultCount = (count) => el("span", { class: count ? "warn" : "muted" }, grouped(count));
