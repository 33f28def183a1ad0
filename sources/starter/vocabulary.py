"""What exports call things. Each pattern is searched for in a header's words, and the first to match ranks best."""

import re

NAMES = {
    "unit_id": (
        r"^(unit|vin|serial|asset|equipment|equip|vehicle|machine|engine|aircraft|tail|system|truck|car|bus|tank|motor"
        r"|pump|turbine|device|specimen|chassis|item|sn|s n) ?(id|no|num|number|nr|code|tag|name)?$",
        r"\b(vin|serial|chassis)\b|\b(unit|asset|equipment|vehicle|machine) (id|no|number)\b|functional loc",
    ),
    "event_id": (
        r"^event id$",
        r"(claim|order|incident|event|ticket|job|case|notification|\brma|\bwo) ?(id|no|num|number|nr|ref)$",
        r"^(claim|work order|order|ticket|job|notification|rma|wo)$",
    ),
    "in_service_date": (
        r"in ?service|commission|warranty start",
        r"install|regist|\bsold|\bsale|deliver|purchase|hand ?over",
        r"\bship|acqui",
    ),
    "retired_date": (r"retire|scrap|dispos|decommission|abandon|out of service",),
    "reported_date": (r"report|receiv|submit|\bfiled",),
    "date": (
        r"^(event )?date$",
        r"fail|incident|break|occur|malfunction",
        r"repair|\bread|replace|\bevent",
        r"claim|start|open|\bwork|return|complet",
        r"date|time|datum|\bday|when",
    ),
    "action": (r"^action$", r"event|censor|outcome|^failed$|^state$|suspen", r"status", r"type|kind|class"),
    "mode": (
        r"^mode$",
        r"\bmode\b",
        r"(failure|fault|labou?r|damage|problem|defect) ?(code|type|category)",
        r"^(cause|fault|defect)$",
    ),
    "component": (r"^component$", r"^(component|part|assembly|subsystem)( name| type)?$"),
    "position": (r"^position$", r"^(slot|socket|position)( no| number)?$"),
    "cost": (r"^cost$", r"total (cost|amount|paid)", r"cost|amount|\bpaid"),
    "quantity": (r"^quantity$", r"^(count|qty|frequency|freq|number in state)$"),
}
METERS = {
    "km": r"\bkms?\b|kilomet",
    "miles": r"\bmiles?\b|\bmi\b|mileage",
    "odometer": r"\bodo",
    "kilohours": r"kilohours",
    "hours": r"hours?\b|\bhrs?\b|\bsmu\b",
    "cycles": r"cycles|landings|starts",
    "days": r"\bdays?\b|^dis$",
    "months": r"\bmonths\b|^mis$",
    "time": r"^(time|age|life|lifetime|gap|ttf|tbf|usage)\b|^meter$",
}
NOT_A_METER = r"labou?r|down|impact|repair time|work(ed)? hours|duration|wait|delay|\bper\b|rate|limit"
GAPS = r"\bgap|between|interval|\btbf|since"
ID_LIKE = r"(id|no|num|number|nr|code|tag|key)$"
WARRANTY = r"claim|warrant|dealer|\brma\b"
READINGS = r"reading|odometer|meter|telemat|usage"

_ACTION_WORDS = (
    ("ignore", r"ignore|cancel|reject|denied|declin|void|duplicate|withdrawn|no fault|^nff$|^start$"),
    ("end", r"^end|censor|suspen|surviv|running|^(s|c|ok|alive|retired|scrapped)$|not failed|unfailed"),
    ("inspection", r"inspect|check"),
    ("failure", r"unplanned|unscheduled|corrective|emergency|^pm01$|^(cm|em|f)$"),
    ("preventive", r"preventive|preventative|planned|scheduled|overhaul|^pm$"),
    ("inspection", r"^pm\d\d$"),
    ("failure", r"fail|repair|replace|break|fault|paid|approved|accepted|settled|^report$|complete|closed"),
)
_YES, _NO = ("1", "true", "yes", "y"), ("0", "false", "no", "n")


def words_of(header: str) -> str:
    """`BscStartDate` and `BSC_START_DATE` are both "bsc start date"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header.replace("#", " no"))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def rank(field: str, words: str) -> int | None:
    return next((place for place, pattern in enumerate(NAMES[field]) if re.search(pattern, words)), None)


def meter_of(words: str) -> str | None:
    if re.search(NOT_A_METER, words):
        return None
    return next((name for name, pattern in METERS.items() if re.search(pattern, words)), None)


def action_of(word: str, header_words: str) -> str | None:
    """What a word in a column of actions probably means. A flag says "failed", unless its header says "censored"."""
    word = word.lower()
    if word in _YES + _NO:
        if not re.search(r"status|event|fail|censor|suspen", header_words):
            return None
        return "failure" if (word in _YES) != bool(re.search("censor|suspen", header_words)) else "end"
    return next((action for action, pattern in _ACTION_WORDS if re.search(pattern, word)), None)
