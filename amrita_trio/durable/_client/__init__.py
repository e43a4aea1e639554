"""The store for programs that do not run on Trio.

A client keeps an ordinary ``SQLStore`` open in a Trio run of its own, in another thread, and hands
each call over to that. It knows none of the store's rules. From the top down:

    blocking, awaitable   ``Client`` and ``AsyncioClient``: how each waits for a call.
    reader                One ``output`` block, which takes many calls.
    link                  When the thread starts and ends: first use, close, fork and exit.
    store_thread          The thread, and the store in it.
    call                  One call, and what passes between the two threads during it.
"""
