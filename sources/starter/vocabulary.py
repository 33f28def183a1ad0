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
        r"(^|\b(order|work|wo|job|maint\w*|pm|activity|notification|event|record|entry|service|task|visit) ?)"
        r"(type|kind|class|category)( code)?$",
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
    "quantity": (r"^quantity$", r"^(count|qty|frequency|freq|number in state)$"),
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
FAILURES = r"fail|break|fault|claim|incident|corrective|repair|outage|unplanned|unscheduled"
DICTIONARY = r"^(field|column|variable|attribute)( name)?$"
DEFINITION = r"descr|definition|meaning|data ?type|format"
PLANNED_WORK = (
    r"\b(preventive|preventative|planned|scheduled|routine|periodic|predictive|pm|inspect\w*|calibrat\w*"
    r"|lubricat\w*|oil (sample|change)|(annual|monthly|weekly) service)\b"
)
"""Also valid in DuckDB, where it finds planned work in free text."""
SURVIVOR = (
    r"(right[ -]?)?censored|suspended|surviv(ed|or|ing)|(still )?(running|in service|working)|run[ -]?out"
    r"|(no|not|non|un)[ -]?fail(ed|ure)|end( of (test|obs\w*|study|data))?"
)
"""Whole values that mean "had not failed" under any header."""

_ACTION_WORDS = (
    (
        "ignore",
        r"ignore|cancel|reject|denied|declin|\bvoid|duplicate|withdrawn|deleted|no fault|^nff$|^start$",
    ),
    ("end", rf"^({SURVIVOR})$|censor|^suspension$"),
    ("end", r"^(s|c|ok|alive|active|good|healthy|intact|operating|operational|retired|scrapped)$"),
    ("failure", r"(un|non|not)[ -]?(planned|scheduled)|corrective|reactive|emergency|^(cm|em|f)$"),
    ("inspection", r"inspect|\bcheck|predictive|calibrat|lubricat|oil sample"),
    ("preventive", rf"{PLANNED_WORK}|overhaul"),
    ("failure", r"fail|repair|replace|break|broken|fault|^dead$|^report$"),
)
_WORKFLOW = r"paid|approved|accepted|settled|complete|closed|^(open|in progress|done|finished|teco|clsd)$"
_SAP_TYPES = {"pm01": "failure"}
_YES, _NO = ("1", "1.0", "true", "yes", "y", "x"), ("0", "0.0", "false", "no", "n", "")


def words_of(header: str) -> str:
    """`BscStartDate` and `BSC_START_DATE` are both "bsc start date"."""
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


def usual_action(code: str) -> str | None:
    """What an order type means in SAP as it is shipped. Each company changes these, so it is only a proposal."""
    return _SAP_TYPES.get(code.lower(), "inspection") if re.fullmatch(r"(?i)pm\d\d", code) else None
