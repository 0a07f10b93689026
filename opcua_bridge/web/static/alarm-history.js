// The view of the alarms' past events, from the newest backwards.

/** @import { Place } from "./place.js" */
/** @import { Alarm, Status, View } from "./types.js" */

import { AlarmFilters, alarmHeadings, alarmRow, alarmsHead } from "./alarm-rows.js";
import { get } from "./api.js";
import { el, show } from "./dom.js";
import { counted, dateTime } from "./format.js";
import { bar, button, note } from "./parts.js";
import { remember } from "./place.js";
import { onceAtRest } from "./repeater.js";
import { ScrollList } from "./scroll-list.js";

/** @typedef {Alarm | {lost: number, time: number, message: string}} Event */

/**
 * @param {Place} place
 * @param {() => void} refresh
 * @returns {View}
 */
export function alarmHistoryView({ query }, refresh) {
  /** @type {{events: Event[], before: string | null}} */
  let search; // Its `before` is where it goes on, or null once it has reached the oldest event.
  const refreshAtRest = onceAtRest(refresh);
  const filters = new AlarmFilters(query, filterChanged);
  const until = el("input", {
    type: "datetime-local",
    value: query.get("until"),
    onchange: filterChanged,
  });
  const count = el("span", { class: "muted", role: "status" });
  const list = new ScrollList("Past alarms");
  const end = el("div");
  const tools = el("span", { class: "group push" }, count, button("Load again", filterChanged));
  const top = el(
    "div",
    { class: "sticky" },
    bar(filters.search, filters.stations, el("label", {}, "Until", until), tools),
    alarmHeadings("Time"),
  );
  const card = el("section", { class: "alarms" }, top, list.root, end);
  const root = el("div", {}, alarmsHead("History"), card);

  function beginSearch() {
    const microseconds = Date.parse(until.value) * 1000;
    search = { events: [], before: microseconds ? String(microseconds) : "" };
  }

  function filterChanged() {
    remember({ ...filters.query, until: until.value });
    beginSearch();
    draw();
    refreshAtRest();
  }

  function draw() {
    const { events, before } = search;
    list.show(events.length, (index) => eventRow(events[index]));
    count.textContent = counted(events.length, "event") + (before === null ? "" : " so far");
    show(end, note(before === null ? "History has no older event." : "Looking for older events…"));
  }

  /** @param {Status} status */
  async function update(status) {
    filters.offerStations(status);
    const present = search;
    const endIsNear = end.getBoundingClientRect().top < 2 * innerHeight;
    if (present.before === null || !endIsNear) return;
    const { rows, next } = await get("alarm-history", { ...filters.query, before: present.before });
    present.events.push(...rows);
    present.before = next;
    draw();
    refreshAtRest();
  }

  function moved() {
    draw();
    refreshAtRest();
  }

  beginSearch();
  return { title: "Alarm history", root, update, moved };
}

/** @param {Event} event */
function eventRow(event) {
  if ("lost" in event) {
    return el(
      "div",
      { class: "note bad", role: "listitem" },
      `${dateTime(event.time)} ${event.message}`,
    );
  }
  return alarmRow(event, event.time);
}
