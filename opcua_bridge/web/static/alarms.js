// The view of the alarms as they are now.

/** @import { Place } from "./place.js" */
/** @import { Alarm, Status, View } from "./types.js" */

import { openAcknowledgeDialog } from "./acknowledge.js";
import { AlarmFilters, alarmHeadings, alarmRow, alarmsHead } from "./alarm-rows.js";
import { explained, get, getAllRows } from "./api.js";
import { el, show } from "./dom.js";
import { counted } from "./format.js";
import { bar, button, choices, note, toast } from "./parts.js";
import { remember } from "./place.js";
import { onceAtRest } from "./repeater.js";
import { ScrollList } from "./scroll-list.js";

const MOST_AT_ONCE = 1000;
const SELECTIONS = {
  listed: "Need attention",
  active: "Active",
  unacknowledged: "Unacknowledged",
  disabled: "Disabled",
  all: "All",
};

/**
 * @param {Place} place
 * @param {() => void} refresh
 * @returns {View}
 */
export function alarmsView({ query }, refresh) {
  let selection = query.get("show") ?? "listed";
  /** @type {{start: number, total: number, rows: Alarm[]}} */
  let page = { start: 0, total: 0, rows: [] };
  const refreshAtRest = onceAtRest(refresh);
  const filters = new AlarmFilters(query, () => choose(selection));
  const selections = el("span");
  const tools = el("span", { class: "group push" });
  const list = new ScrollList("Alarms");
  const footnote = el("div");
  const top = el(
    "div",
    { class: "sticky" },
    bar(filters.search, filters.stations, selections, tools),
    alarmHeadings("Since"),
  );
  const card = el("section", { class: "alarms" }, top, list.root, footnote);
  const root = el("div", {}, alarmsHead("Now"), card);

  /** @param {string} chosen */
  function choose(chosen) {
    selection = chosen;
    remember({ ...filters.query, show: selection });
    root.scrollIntoView();
    refreshAtRest();
  }

  /** @param {Status} status */
  async function update(status) {
    filters.offerStations(status);
    const { start, count } = list.nearRows;
    const wanted = {
      ...filters.query,
      show: selection,
      start,
      count: Math.min(count, MOST_AT_ONCE),
    };
    const { rows, total } = await get("alarms", wanted);
    page = { start, total, rows };
    const mayAcknowledge = status.may_write.length > 0;
    show(selections, choices(SELECTIONS, selection, choose));
    show(
      tools,
      el("span", { class: "muted", role: "status" }, counted(total, "alarm")),
      mayAcknowledge && total > 0 && button("Acknowledge all", acknowledgeAll, { class: "acts" }),
    );
    const hint = "This page may not acknowledge. Use an OPC UA client, or opcua-bridge ack.";
    show(footnote, total ? !mayAcknowledge && note(hint) : note("No alarm matches."));
    list.show(total, rowAt);
    const needed = list.nearRows;
    if (needed.start !== start || needed.count > count) refresh();
  }

  /** @param {number} index */
  function rowAt(index) {
    const alarm = page.rows[index - page.start];
    if (!alarm) return undefined;
    const ask = () => openAcknowledgeDialog([alarm], refresh);
    return alarmRow(
      alarm,
      alarm.since,
      waitsForUs(alarm) && button("Acknowledge", ask, { class: "acts" }),
    );
  }

  /** It takes those that pass the filters now. One that occurs later is not among them. */
  async function acknowledgeAll() {
    try {
      const wanted = { ...filters.query, show: selection, count: MOST_AT_ONCE };
      const alarms = await getAllRows("alarms", wanted);
      const waiting = alarms.filter(waitsForUs);
      if (waiting.length) openAcknowledgeDialog(waiting, refresh);
      else toast("None of these waits for you to acknowledge it.");
    } catch (error) {
      toast(explained(error));
    }
  }

  return { title: "Alarms", root, update, moved: refreshAtRest };
}

/** @param {Alarm} alarm */
function waitsForUs({ enabled, acknowledged, may_acknowledge = false }) {
  return may_acknowledge && enabled && !acknowledged;
}
