"""Each service's high priority, as the options of an Apprise URL.

None repeats until it is acknowledged. Paging services are left out, since there a priority decides who is woken.
"""

import re

_HIGH = {  # by the name of Apprise's plugin
    **dict.fromkeys(("Anypush", "Beepo", "FCM", "Gorush", "Gotify", "Growl", "Join", "Lauther"), "priority=high"),
    **dict.fromkeys(("Nowlark", "Ntfy", "Prowl", "Pushover", "PushSafer", "SimplePush", "SMSEagle"), "priority=high"),
    **dict.fromkeys(("Bark", "Opush"), "level=timeSensitive"),
    **dict.fromkeys(("Hook2Push", "NotifyApp"), "urgent=yes"),
    "Email": "+X-Priority=1&+Importance=high",
    "Lametric": "priority=critical",
    "Pinglet": "priority=urgent",
    "PushWard": "level=time-sensitive",
    "YouLMK": "priority=high",
}
_USERS_OWN = re.compile(r"[?&;][^=&;]*(priority|level|urgent|importance|failure)=", re.IGNORECASE)


def with_high_priority(url: str, plugin: type) -> str:
    """Unchanged if the service has none, or if the URL gives a priority."""
    options = _HIGH.get(plugin.__name__.removeprefix("Notify"))
    return f"{url}{'&' if '?' in url else '?'}{options}" if options and not _USERS_OWN.search(url) else url
