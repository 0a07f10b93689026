// The shapes of what the bridge's routes answer. Only the type checker reads this file.

/**
 * @typedef {object} Station
 * @property {string} name
 * @property {number} number
 * @property {string} model
 * @property {boolean} enabled
 * @property {boolean} connected
 * @property {number} size The words of its memory, or 0 if it has no single memory.
 * @property {number} tags
 * @property {number} requests
 * @property {number} timeouts
 * @property {number} checksum_errors
 * @property {number} refusals
 * @property {number} unreadable
 * @property {number} response_time
 * @property {string} last_error
 */

/**
 * @typedef {object} Line
 * @property {string} name
 * @property {string} port
 * @property {string} serial
 * @property {string} role
 * @property {boolean} enabled
 * @property {boolean} traceable
 * @property {boolean} port_open
 * @property {boolean} overloaded
 * @property {number} busy
 * @property {number} cycle_time
 * @property {number} writes_waiting
 * @property {string} last_error
 * @property {Station[]} stations
 */

/**
 * @typedef {object} Mqtt
 * @property {boolean} connected
 * @property {string} broker
 * @property {number} published
 * @property {number} backlog
 * @property {number} dropped
 * @property {{broker: string, cause: string, advice: string} | null} last_failure
 * @property {{cause: string, advice: string}[]} problems
 */

/**
 * @typedef {object} Storage
 * @property {boolean} ok
 * @property {number} free_bytes
 * @property {string} last_error
 * @property {Record<string, boolean>} files
 * @property {{file: string, cause: string, message: string}[]} faults
 */

/**
 * @typedef {{application: string, address: string, user: string, security: string, items: number}} Client
 * @typedef {{thumbprint: string, address: string, reason: string, time: number}} RefusedClient
 * @typedef {{listed: number, active: number, unacknowledged: number, disabled: number}} AlarmCounts
 */

/**
 * @typedef {object} Status
 * @property {string} version
 * @property {string} user
 * @property {string} endpoint
 * @property {number} time The bridge's clock. This and all other times are seconds since 1970.
 * @property {number} loaded_at
 * @property {string[]} may_write The names of stations.
 * @property {Line[]} lines
 * @property {Client[] | null} clients
 * @property {RefusedClient[] | null} refused_clients
 * @property {AlarmCounts | null} alarms
 * @property {Mqtt | null} mqtt
 * @property {Storage | null} storage
 */

/**
 * @typedef {object} Tag
 * @property {string} station
 * @property {string} name
 * @property {string} folder
 * @property {string} address
 * @property {string} type
 * @property {string} coding Its type as the device has it.
 * @property {string} description
 * @property {boolean} history
 */

/**
 * @typedef {object} Value
 * @property {string} name
 * @property {string} node_id
 * @property {string} address
 * @property {string} type
 * @property {string} coding
 * @property {string} layout It differs once a reload has given the tag another meaning.
 * @property {string | null} unit
 * @property {boolean} writable
 * @property {string | null} value
 * @property {string | null} state
 * @property {Record<string, string>} states
 * @property {[number, number] | null} range
 * @property {boolean} history
 * @property {string} quality
 * @property {number} age
 */

/**
 * @typedef {object} Alarm
 * @property {string} name
 * @property {string} station
 * @property {string | null} tag
 * @property {string} message
 * @property {number} severity
 * @property {boolean} enabled
 * @property {boolean} active
 * @property {boolean} acknowledged
 * @property {number} since
 * @property {number} time
 * @property {string} event
 * @property {string} quality
 * @property {string | null} limit
 * @property {string | null} trip_value
 * @property {string} comment
 * @property {string} user
 * @property {string | null} [value] An event from history has neither this nor the next.
 * @property {boolean} [may_acknowledge]
 */

/**
 * The words of /api/memory by their number, each with its value and its quality.
 * @typedef {Record<number, [number | null, string] | undefined>} Words
 */

/**
 * What fills the main part of the page.
 * @typedef {object} View
 * @property {string} title
 * @property {HTMLElement} root
 * @property {(status: Status) => void | Promise<void>} update It is called again and again.
 * @property {number} [interval] The milliseconds between two updates.
 * @property {() => void} [moved] It hears that the page has been scrolled or resized.
 * @property {() => void} [close]
 */

export {};
