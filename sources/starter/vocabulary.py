"""What exports call things. Each pattern is searched for in a header's words, and the first to match ranks best."""

import re

_ID = r" ?(id|no|num|number|nr|code|tag|name)?$"
NAMES = {
    "unit_id": (
        r"^(unit|vin|serial|asset|equipment|equip|vehicle|machine|aircraft|tail|truck|car|bus|turbine|device"
        rf"|specimen|chassis|locomotive|elevator|sn|s n){_ID}",
        rf"^(engine|system|tank|motor|pump|compressor|generator|transformer|item){_ID}",
        r"\b(vin|serial|chassis)\b|\b(unit|asset|equipment|vehicle|machine) (id|no|number)\b|functional loc",
    ),
    "site": (
        r"^(site|plant|location|station|facility|building|farm|park|factory|mine|vessel|ship|sheet)" + _ID,
    ),
    "event_id": (
        r"^event id$",
        r"(claim|order|incident|event|ticket|job|case|notification|\brma|\bwo) ?(id|no|num|number|nr|ref)$",
        r"^(claim|work order|order|ticket|job|notification|rma|wo)$",
    ),
    "in_service_date": (
        r"^(?!.*\b(back|return\w*)\b).*(in ?service|(?<!de)commission|warranty start)",
        r"install|regist|\bsold|\bsale|deliver|purchase|hand ?over",
        r"\bship|acqui",
    ),
    "first_day": (r"\b(first|min|start\w*|begin|from|insert\w*|in|fitted|mounted|deploy\w*|entry)\b",),
    "retired_date": (r"retire|scrap|dispos|decommission|abandon|out of service|remov",),
    "last_day": (
        r"\b(last (seen|day|date|obs\w*)|last$|max|end\w*|stop\w*|until|to|out|exit|censor\w*|as of)\b",
    ),
    "reported_date": (r"report|receiv|submit|\bfiled",),
    "restored_date": (r"back in service|return\w* to (service|normal)|restored|\bfixed\b|malfunction end",),
    "downtime_hours": (r"^(down ?time|outage)( in)? (hours|hrs|h)$|^hours down$",),
    "date": (
        r"^(event )?date$",
        r"fail|incident|break|occur|malfunction|\bfault",
        r"repair|\bread|replace|\bevent",
        r"claim|start|open|\bwork|return|complet",
        r"date|time|datum|\bday|when",
    ),
    "action": (r"^action$", r"event$|event type|censor|^cens$|outcome|^failed$|^state$|suspen", r"status"),
    "order_type": (
        r"(^|\b(ord(er)?|work|wo|job|maint\w*|pm|activity|notification|event|record|entry|service|task|visit) ?)"
        r"(type?|kind|class|category)( code)?$",
    ),
    "mode": (
        r"^mode$",
        r"\bmode\b",
        r"(failure|fault|labou?r|damage|problem|defect) ?(code|type|category|cause)",
        r"^(cause|fault|defect)$",
        r"^(failure|problem|symptom)$",
    ),
    "component": (r"^component$", r"^(component|part|assembly|subsystem)( name| type)?$"),
    "position": (r"^position$", r"^(slot|socket|position)( no| number)?$"),
    "cost": (
        r"^cost$",
        r"\btotal\b.*(cost|amount|paid)|(cost|amount).*\btotal\b|^total$",
        r"cost|amount|\bpaid",
    ),
    "quantity": (
        r"^quantity$",
        r"^(count|qty|frequency|freq|n|(number|no|num|n|count) (of )?(units|items|specimens|in (state|group)))$",
        r"^((number|no|num|n|count) (of )?)?(failures|breakdowns)$|^(failure|breakdown) count$",
    ),
    "in_service_year": (
        r"^(?=.*\b(year|yr)\b).*(install|commission|in ?service|buil[dt]|construct|purchase|laid)",
    ),
    "line": (r"^(line|item|pos|operation|seq\w*)( no| number| type)?$",),
    "year": (r"\b(year|yr)$",),
    "month": (r"\b(month|mo)$",),
    "day": (r"\bday( of month)?$",),
}
METERS = {
    "km": r"\bkms?\b|kilomet",
    "miles": r"\bmiles?\b|\bmi\b|mileage",
    "odometer": r"\bodo(meter)?\b",
    "kilohours": r"kilohours",
    "hours": r"hours?\b|\bhrs?\b|\bsmu\b",
    "cycles": r"cycles|landings|starts",
    "days": r"\bdays?\b|^dis$",
    "weeks": r"\bweeks\b",
    "months": r"\bmonths\b|^mis$",
    "years": r"\byears\b",
    "time": r"^(time|age|life|lifetime|gap|ttf|tbf|usage)\b|^meter$",
}
CALENDAR_METERS = ("days", "weeks", "months", "years", "time")
NOT_A_METER = r"labou?r|down|impact|repair time|work(ed)? hours|duration|wait|delay|\bper\b|rate|limit"
NOT_AN_EVENT_DATE = r"produc|build|built|manufac|\bdue\b|expir|\bnext\b|export|extract"
NOT_A_COST = r"cent(er|re)|\b(code|type|element|category|currency|rate|date|per|unit)\b"
PLANNED = r"\b(plan\w*|estimat\w*|est|budget\w*|quot\w*|target|sched\w*|claimed|requested)\b"
ACTUAL = r"\b(actual|act|paid|approved|final|settled|invoiced)\b"
COST_PART = (
    r"\b(labou?r|materials?|parts?|spares?|freight|travel|sundr\w+|sublet|contract\w*|tools?|misc\w*|other)\b"
)
GAPS = r"\bgap|between|interval|\btbf|since (the )?(last|prev)"
ID_LIKE = r"(id|no|num|number|nr|code|tag|key)$"
WARRANTY = r"claim|warrant|dealer|\brma\b"
READINGS = r"reading|odometer|meter|telemat|telemetry|usage|fuel"
FREE_TEXT = r"descr|text|comment|remark|summary|notes?$|title|details?$|narrative|work (done|performed)"
FAILURES = r"fail|break|fault|claim|incident|corrective|repair|outage|unplanned|unscheduled"
DICTIONARY = r"^(field|column|variable|attribute)( name)?$"
DEFINITION = r"descr|definition|meaning|data ?type|format"
PLANNED_WORK = (
    r"\b(preventive|preventative|planned|scheduled|routine|periodic|predictive|pm|inspect\w*|calibrat\w*"
    r"|lubricat\w*|oil (sample|change)|(annual|monthly|weekly|\d+ ?(k|km|h|hr|hour|mile|month)s?) service)\b"
)
"""Also valid in DuckDB, where it finds planned work in free text."""
OTHER_WORK = (
    r"((planned|scheduled|routine|preventive|preventative)( \w+)?|upgrade|modification|retrofit|cleaning|improvement"
    r"|(safety )?recall|(service |field )?campaign|no (fault|trouble|defect)( found)?|nff|ntf"
    r"|wartung|inspektion|pr[eé]venti(f|ve|vo|va)|onderhoud)"
)
"""Whole values that suggest, under any header, that their rows are no failures."""
FAILURE = r"failure|failed|breakdown|corrective( \w+)?|st[oö]rung|panne|aver[ií]a|correcti(f|vo)|storing"
"""Whole values that suggest, under any header, that the other values are no failures."""
RETIRED = (
    r"scrapped|retired|sold|disposed|decommissioned|abandoned|removed|written off|inactive|out of service"
)
INEXACT = r"(left|interval)[ _-]?censor|^(left|interval)$"
SURVIVOR = (
    r"(right[ -]?)?censored|suspended|surviv(ed|or|ing)|(still )?(running|in service|working)|run[ -]?out"
    r"|(no|not|non|un)[ -]?fail(ed|ure)|end( of (test|obs\w*|study|data))?"
)
"""Whole values that mean "had not failed" under any header."""

_ACTION_WORDS = (
    (
        "ignore",
        r"ignore|cancel|reject|denied|declin|\bvoid|duplicate|withdrawn|deleted|no (fault|trouble|defect)"
        r"|^n[ft]f$|^start$",
    ),
    ("failure", INEXACT),
    ("end", rf"^({SURVIVOR})$|censor|^suspension$"),
    ("end", r"^(s|c|ok|alive|active|good|healthy|intact|operating|operational|retired|scrapped)$"),
    ("failure", r"(un|non|not)[ -]?(planned|scheduled)|corrective|reactive|emergency|^(cm|em|f|forced)$"),
    ("inspection", r"inspect|\bcheck|predictive|calibrat|lubricat|oil sample"),
    ("preventive", rf"{PLANNED_WORK}|overhaul"),
    ("failure", r"fail|repair|replace|break|broken|fault|^dead$|^report$"),
    ("failure", rf"^({FAILURE})$"),
)
_WORKFLOW = (
    r"paid|approved|accepted|settled|complete|closed|^(open|in progress|done|finished|teco|clsd|close|comp)$"
)
_CANCELLED_CODES = ("can", "canc", "cncl", "dlfl")
_RUN_TOGETHER = r"(?i)^(act|est)(lab|mat|tool|serv|total)(cost|hrs)$"
_SPELT_OUT = {"lab": "labour", "mat": "material", "serv": "contract"}
_SAP_TYPE = r"[pz]m\d\d"
"""SAP's order types for plant maintenance. A company's own begin with Z."""
_SERVICE = "servic(e|ing)|maintenance"
_PURPOSE = r"\b(reason|purpose|activity|task|job|work)\b"
_YES, _NO = ("1", "1.0", "true", "yes", "y", "x"), ("0", "0.0", "false", "no", "n", "")


def words_of(header: str) -> str:
    """`BscStartDate` and `BSC_START_DATE` are both "bsc start date"."""
    if maximo := re.match(_RUN_TOGETHER, header):
        return " ".join(_SPELT_OUT.get(word, word) for word in map(str.lower, maximo.groups()))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header.replace("#", " no"))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def rank(field: str, words: str) -> int | None:
    return next((place for place, pattern in enumerate(NAMES[field]) if re.search(pattern, words)), None)


def meter_of(words: str) -> str | None:
    if re.search(NOT_A_METER, words):
        return None
    return next((name for name, pattern in METERS.items() if re.search(pattern, words)), None)


def is_flag(values: list[str]) -> bool:
    return all(value.lower() in _YES + _NO for value in values)


def flag_action(value: str, header_words: str) -> str | None:
    """What a yes or no means under this header. Under a bare "censor", conventions differ."""
    yes = value.lower() in _YES
    if re.search(r"censored|suspen|surviv|running|alive", header_words):
        return "end" if yes else "failure"
    if re.search(PLANNED_WORK, header_words):
        return "inspection" if yes else "failure"
    if re.search(r"status|event|fail|breakdown|unplanned|unscheduled|corrective", header_words):
        return "failure" if yes else "end"
    return None


def action_of(word: str) -> str | None:
    """What a word for a kind of event means, if it is a known one."""
    word = word.lower().replace("_", " ")
    return next((action for action, pattern in _ACTION_WORDS if re.search(pattern, word)), None)


def is_workflow(word: str) -> bool:
    """Whether a word only says how far an order or a claim has got."""
    return bool(re.search(_WORKFLOW, word.lower()))


def status_action(word: str) -> str | None:
    """What a word means under a header such as "Status", and only there: elsewhere CAN is a country."""
    return "ignore" if word.lower() in _CANCELLED_CODES else "failure" if is_workflow(word) else None


def sorts_work(words: list[str], header_words: str) -> bool:
    """Whether these values seem to tell failures from other work. "Service" alone may also be a kind of pipe."""

    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word.lower()) for word in words)

    is_about_work = has("repair") or bool(re.search(_PURPOSE, header_words))
    are_order_types = sum(usual_action(word) is not None for word in words) > len(words) / 2
    return has(OTHER_WORK) or has(FAILURE) or (is_about_work and has(_SERVICE)) or are_order_types


def is_other_work(word: str) -> bool:
    return bool(re.fullmatch(f"{OTHER_WORK}|{_SERVICE}", word.lower()))


def usual_action(code: str) -> str | None:
    """What an order type means in SAP as it is shipped. Each company changes these, so it is only a proposal."""
    if not re.fullmatch(_SAP_TYPE, code.lower()):
        return None
    return "failure" if code.endswith("01") else "inspection"
