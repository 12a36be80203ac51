"""The centre's incidents: keep them in line with its alarms, escalate and acknowledge them."""

from dataclasses import replace

from floodeye.centre.change import Change
from floodeye.notify import incidents
from floodeye.notify.incidents import Incident, find_incident, make_entry
from floodeye.notify.notice import SILENCE, IncidentNews
from floodeye.notify.routes import list_delays_s


def review_incidents(change: Change, station: str) -> None:
    """Escalate a station's incidents that have waited long enough for an acknowledgement."""
    if change.has_entries(station):  # which may end them
        return
    change.reconcile_incidents(station)
    for incident in change[station].incidents.values():
        delays_s = list_delays_s(change.routes, station, incident.severity)
        escalated, news = incidents.escalate(incident, delays_s, change.now)
        if escalated is not incident:
            change.set(station, incidents=change[station].incidents | {incident.topic: escalated})
        if news:
            _announce(change, station, escalated, news)


def acknowledge_incident(
    change: Change, station: str, incident_id: str, round_: int, by: str
) -> Incident:
    """Acknowledge an incident as it was in a round, and return it. Raises UsageError."""
    acknowledged, news = incidents.acknowledge(change[station].incidents, incident_id, round_, by)
    incident = find_incident(acknowledged, incident_id)
    assert incident is not None
    if news:
        change.set(station, incidents=acknowledged)
        _announce(change, station, incident, news)
        if incident.topic == SILENCE and (silence := change[station].silence):
            change.set(station, silence=replace(silence, acknowledged_by=by))
    return incident


def _announce(change: Change, station: str, incident: Incident, news: IncidentNews) -> None:
    event = change[station].alarms.get(incident.lead)
    if event and (latest := change[station].gauges.get(event.gauge or "")):
        event = incidents.update_event(event, latest.level.reading())
    change.entries.append((make_entry(station, incident, news, event, change.now), True))
