"""What is said and how: messages, topics, frames, sealing and the ticket."""
