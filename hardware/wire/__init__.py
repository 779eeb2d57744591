"""The packets that senders, mirrors and recordings share."""
