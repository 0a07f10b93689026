// The head of a station's two views, which are its tags and its memory.

/** @import { Station, Status } from "./types.js" */

import { el, show } from "./dom.js";
import { millis, sentence } from "./format.js";
import { bar, errorNote, muted, stationPill, tabs } from "./parts.js";
import { link } from "./place.js";

/**
 * @param {HTMLElement} head
 * @param {Status} status
 * @param {string} name
 * @param {"Tags" | "Memory"} tab
 * @returns {Station | undefined} None if the bridge has no such station for this user.
 */
export function showStationHead(head, status, name, tab) {
  const line = status.lines.find((each) => each.stations.some((station) => station.name === name));
  const station = line?.stations.find((each) => each.name === name);
  if (!line || !station) {
    show(head, bar(`There is no station ${name}.`));
    return undefined;
  }
  const facts = [`${station.model}, station ${station.number} on ${line.name}`];
  if (station.connected && station.response_time)
    facts.push(`answers in ${millis(station.response_time)}`);
  /** @type {Record<string, string>} */
  const links = { Tags: link("station", name) };
  if (station.size) links.Memory = link("memory", name);
  if (line.traceable) links["Frame trace"] = link("trace", line.name);
  const cause = station.connected ? "" : sentence(line.last_error || station.last_error);
  show(
    head,
    bar(el("h2", {}, name), stationPill(station), muted(facts.join(" · ")), tabs(links, tab)),
    errorNote(cause),
  );
  return station;
}
