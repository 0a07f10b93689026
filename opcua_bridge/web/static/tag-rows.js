// The rows of the tree of tags.

/** @import { Folder } from "./tag-tree.js" */
/** @import { Tag, Value } from "./types.js" */

import { el } from "./dom.js";
import { duration, grouped, valueText } from "./format.js";
import { button, copy, muted, qualityPill } from "./parts.js";
import { parentOf } from "./tag-tree.js";
import { canBePlotted, trendLink } from "./trend-choice.js";
import { openWriteDialog } from "./write.js";

const DEEPEST_INDENT = 5;
const OLD_AFTER = 5; // seconds, after which a value shows its age

export function tagHeadings() {
  return el(
    "div",
    { class: "row tag-row headings", "aria-hidden": "true" },
    el("span", {}, "Name"),
    el("span", {}, "Address"),
    el("span", { class: "value" }, "Value"),
    el("span", {}, "Quality"),
  );
}

/** @param {number} depth */
const indent = (depth) => `depth-${Math.min(depth, DEEPEST_INDENT)}`;

/**
 * @param {Folder} folder
 * @param {number} depth
 * @param {boolean} isOpen
 * @param {() => void} toggle
 */
export function folderRow({ path, size }, depth, isOpen, toggle) {
  const parent = parentOf(path);
  const ownName = parent ? path.slice(parent.length + 1) : path;
  const opener = el(
    "button",
    { class: indent(depth), "aria-expanded": String(isOpen), onclick: toggle },
    el("span", { class: "strong" }, ownName),
    " ",
    muted(grouped(size)),
  );
  return el("div", { class: "folder-row", role: "listitem", "data-key": `${path}.` }, opener);
}

/**
 * @param {Tag} tag
 * @param {number} depth
 * @param {Value | undefined} value It has one only while it is on the screen.
 * @param {boolean} mayWrite whether this user may write to the station
 */
export function tagRow(tag, depth, value, mayWrite) {
  const wholeName = `${tag.station}.${tag.name}`;
  const isOld = value && value.value !== null && value.age > OLD_AFTER;
  const actions = [
    mayWrite &&
      value?.writable &&
      button("Write", () => openWriteDialog(tag.station, value), { class: "acts" }),
    canBePlotted(tag) && el("a", { class: "button", href: trendLink(wholeName) }, "Trend"),
    button("NodeId", () => copy(`ns=2;s=${wholeName}`), {
      title: "Copy the NodeId",
      "data-key": "copy",
    }),
  ];
  return el(
    "div",
    { class: "row tag-row", role: "listitem", "data-key": tag.name },
    el(
      "span",
      { class: `name ${indent(depth)}` },
      nameOf(tag),
      tag.description && el("small", { class: "muted" }, tag.description),
    ),
    el(
      "span",
      { class: "address" },
      el("span", { class: "mono" }, tag.address),
      " ",
      muted(tag.coding),
    ),
    el("span", { class: "value strong" }, value ? valueText(value) : "…"),
    el(
      "span",
      {},
      value && qualityPill(value.quality),
      isOld && muted(` ${duration(value.age)} old`),
    ),
    // Each action keeps its place, so that the focus stays when Write appears.
    el(
      "span",
      { class: "actions" },
      actions.map((action) => el("span", {}, action)),
    ),
  );
}

/**
 * Give the whole name, with its folders in a lighter colour.
 * @param {Tag} tag
 */
function nameOf({ name, folder }) {
  const prefix = name.startsWith(`${folder}.`) ? `${folder}.` : "";
  return el("span", {}, muted(prefix), el("b", {}, name.slice(prefix.length)));
}
