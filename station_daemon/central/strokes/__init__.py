"""From stored triggers to published strokes: when to locate, revisions, and the outbox."""
