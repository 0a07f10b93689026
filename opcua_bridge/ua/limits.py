"""What the server accepts. ServerCapabilities and docs/security.md state the same numbers."""

CONNECTIONS = 200
SESSIONS = 100
SUBSCRIPTIONS = 500
SUBSCRIPTIONS_A_SESSION = 100
ITEMS = 250_000
QUEUE_SIZE = 1000
# This is for all items' queues together. Past it, queue sizes are revised to 1.
QUEUED_WORDS = 4_000_000

MESSAGE_BYTES = 4 * 1024 * 1024
SESSIONLESS_BYTES = 128 * 1024  # This is for a request that needs no activated session.
SEND_BUFFER_BYTES = 16 * 1024 * 1024
# These two are for the requests of one connection that are received but not yet answered.
WAITING_REQUESTS = 2000
WAITING_BYTES = 2 * MESSAGE_BYTES
PUBLISH_REQUESTS = SUBSCRIPTIONS_A_SESSION + 10

OPERATIONS = 10_000  # This counts the nodes or items in one request.
BROWSE_NODES = 1000
HISTORY_NODES = 100
METHOD_CALLS = 100
HISTORY_VALUES = 10_000
HISTORY_EVENTS = 1000
CONTINUATION_POINTS = 100  # A session may have this many for Browse, and as many for history.
ARRAY_LENGTH = 65_535
STRING_LENGTH = 65_535
SELECT_CLAUSES = 2000
WHERE_OPERANDS = 2000
LIKE_CHARACTERS = 2000  # This is for the patterns of one where clause together.

# All that follow are seconds. A pair is the shortest and the longest that a client can have.
SHORTEST_INTERVAL = 0.01
LONGEST_INTERVAL = 3600.0
SESSION_TIMEOUT = (1.0, 600.0)
SUBSCRIPTION_LIFETIME = 3600.0
CHANNEL_LIFETIME = (1.0, 3600.0)
HANDSHAKE = 10.0  # A new connection must have opened its secure channel by then.
WITHOUT_SESSION = 60.0  # This lets a person answer a client's question about our certificate.
LONGEST_READ_WAIT = 60.0
