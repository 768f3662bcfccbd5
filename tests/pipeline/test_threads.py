import threading

from nlbpm.compiled.threads import cores, share_out


def test_every_thread_takes_a_share():
    meeting, done = threading.Barrier(3, timeout=30), []

    def work(items):
        for item in items:
            meeting.wait()
            done.append(item)

    with cores(3):
        share_out(work, range(6), 3)
    assert sorted(done) == list(range(6))


def test_no_helper_works_while_another_job_holds_the_core():
    own, helper_has_begun, done_by = threading.current_thread(), threading.Event(), []

    def work(items):
        if threading.current_thread() is own:
            assert helper_has_begun.wait(30)
        helper_has_begun.set()
        done_by.extend(threading.current_thread() for _ in items)
        if threading.current_thread() is own:
            cores(2).release()

    cores(2).acquire()
    with cores(2):
        share_out(work, range(6), 2)
    assert done_by == [own] * 6
