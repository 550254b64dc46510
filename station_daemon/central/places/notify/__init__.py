"""Notifications of each place's changes, sent through Apprise to phones, mail and webhooks."""
