"""A site's worker as threads of the test's own process, so that a test can hold its solves."""

import threading

from pride_party.site import worker_process
from pride_party.site.worker import Worker


class ThreadWorker(Worker):
    def _spawn(self, theirs):
        def serve(control):
            with control:
                worker_process.serve(control)

        threading.Thread(target=serve, args=(theirs.dup(),), daemon=True).start()
