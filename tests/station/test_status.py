from floodeye.station.status import CHANGES_AT_ONCE, Heartbeat


def sent_at(gist, seconds):
    now_s = [0]
    heartbeat = Heartbeat(900, gist(0), lambda: now_s[0])
    return [now_s[0] for now_s[0] in range(1, seconds + 1) if heartbeat.is_due(gist(now_s[0]))]


def test_the_status_goes_out_on_time_and_at_once_after_a_change():
    assert sent_at(lambda second: second >= 1000, 2000) == [900, 1000, 1900]


def test_a_camera_that_comes_and_goes_does_not_use_up_the_data():
    assert 280 < len(sent_at(lambda second: second % 2, 86_400)) <= 288 + CHANGES_AT_ONCE
