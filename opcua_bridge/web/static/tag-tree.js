// A station's tags as a tree of folders, and that tree as the rows that are open.

/** @import { Tag } from "./types.js" */

import { getAllRows } from "./api.js";

/**
 * @typedef {object} Folder
 * @property {string} path
 * @property {number} size The tags in it and in all folders below it.
 * @property {(Folder | Tag)[]} children in the order of the file
 *
 * @typedef {{depth: number, item: Folder | Tag}} TreeRow
 */

/**
 * Get all tags of a station that a search finds. This asks nothing of the device.
 * @param {string} station
 * @param {string} search
 * @returns {Promise<Tag[]>}
 */
export function loadTags(station, search) {
  return getAllRows("tags", { station, q: search });
}

/**
 * @param {Tag[]} tags
 * @returns {Folder} The station's own folder, whose path is empty.
 */
export function treeOf(tags) {
  /** @type {Folder} */
  const top = { path: "", size: 0, children: [] };
  const folders = new Map([["", top]]);

  /**
   * Count one more tag in a folder and in those above it. Make those that are missing.
   * @param {string} path
   * @returns {Folder}
   */
  function enter(path) {
    const parent = path ? enter(parentOf(path)) : null;
    let folder = folders.get(path);
    if (!folder) {
      folder = { path, size: 0, children: [] };
      folders.set(path, folder);
      parent?.children.push(folder);
    }
    folder.size += 1;
    return folder;
  }

  for (const tag of tags) enter(tag.folder).children.push(tag);
  return top;
}

/** @param {string} path */
export function parentOf(path) {
  return path.split(".").slice(0, -1).join(".");
}

/**
 * @param {Folder} top
 * @param {(folder: Folder) => boolean} isOpen
 * @returns {TreeRow[]}
 */
export function openRows(top, isOpen) {
  /** @type {TreeRow[]} */
  const rows = [];

  /**
   * @param {Folder} folder
   * @param {number} depth
   */
  function addChildren(folder, depth) {
    for (const item of folder.children) {
      rows.push({ depth, item });
      if ("children" in item && isOpen(item)) addChildren(item, depth + 1);
    }
  }

  addChildren(top, 0);
  return rows;
}
