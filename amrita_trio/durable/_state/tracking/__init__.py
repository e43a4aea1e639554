"""Finding what has changed in a state since its last save.

A durable run saves its state after every step, and a node may have edited any object in it, in
place and without telling anyone. Encoding and writing all of a large state each time would cost far
more than the step. This package avoids both, by two ideas that do not depend on each other.


Writing little: the content decides where a value is cut
--------------------------------------------------------

A value whose JSON fits into a few kB is encoded in one piece. Any other is a *large value*. Its
items are cut into *chunks* of one or two kB, and each chunk is stored as a part whose key is a
digest of its text (see ``../parts.py``). If there are many chunks, their keys are gathered into
*groups*, which are parts too. An item may be a large value in its turn, so a state is a tree.

Whether an item ends a chunk depends on the item's text, and not on its position. So an edit, even
an insertion, changes a chunk or two and the groups above them. All other parts keep their keys, and
the store has them already.


Encoding little: a log of reads shows what is unchanged
-------------------------------------------------------

While the encoder writes a chunk, it notes in a *read log* every read that it makes of something
that could change, with the objects that the read gave. A later scan repeats the reads, which a few
calls into C can do, and compares the objects by identity. If a chunk's items are the same objects
as before and its log is current, its text is reused. So a scan still looks at every object in the
state, but it encodes only what has changed.


A worked example
----------------

    state = Chat(title="Tea", history=[{"text": f"message {n}"} for n in range(300)])

The first scan finds that the state is too large for one piece. The items of a record are the names
and values of its fields. These four make one short chunk, which is left inline. The list is a large
value too, and its items make five chunks. ``drain`` gives five parts and this text:

    {"$": "record", "class": "app:Chat", "v": [
        "title", "Tea", "history", {"$": "list", "v": {"$": "parts", "v": [A, B, C, D, E]}}]}

    A: messages 0-113    B: 114-165    C: 166-230    D: 231-292    E: 293-299

Now a node does ``state.history[150]["text"] = "edited"``, and the next scan goes like this:

1. The log of the whole state is out of date. The record still has the same four items, and the list
   the same 300 dicts, so neither is opened again.
2. At index 0, the cache has chunk A for these very dicts, and A's log is current. A is reused.
3. At index 114, it has chunk B. But B's log says that dict 150 held another string. So the items
   from 114 on are encoded again. Message 165 ends the chunk as it did before, which gives B2.
4. C, D and E are reused like A.
5. The new tree replaces the old one. ``drain`` gives the new text, the part B2 to write, and the
   part B to remove.


The three modes of a scan
-------------------------

    The state is          A scan                                     Where
    small and changing    encodes all of it, with no log             ``small_states.py``
    small and settled     checks one log of the whole state          ``tracker.py``
    large                 makes a *pass* over the tree, as above     ``chunker.py``

A pass that has much to encode is paused between two chunks, so that other tasks get their turn.
These may edit the state meanwhile, so such a pass only fills the cache. A scan is complete once a
pass has gone through without a pause, and has therefore seen the state between the same two steps
throughout. Another thread is not held off in that way. Its edit is in this save or in the next.


What a change to this package has to keep
-----------------------------------------

- Whatever can change is read through the ``ObjectReader``, and only once. A form that looks at a
  live object directly makes a read that no log has, and edits to it are then lost in silence.
- Whoever keeps an ``id`` or an address in order to skip work also keeps that object alive.
- The cache only saves time. When in doubt, a log is out of date and the value is encoded again.
- The text and the parts change together, at the end of a pass. A refusal changes neither.

``tests/durable/state/test_change_detector.py`` makes random edits to random states, and compares
what was saved with an encoding from scratch. Teach its ``Editor`` any new type of value.


The files, from the top down
----------------------------

``tracker.py``          chooses the mode, and pauses and resumes a pass
``chunker.py``          one pass: cutting, reusing and encoding
``fragments.py``        the tree, and the cache that finds its fragments again
``change_detector.py``  the read log, and the encoder that records it
``small_states.py``     the encoder for a small state that keeps changing
``items.py``            the items of a long text or a large set
``labels.py``           how an item of a resumable MAP is known to be an object of the state
``shortcuts.py``        the two internals of CPython that make checking a log quick
``tuning.py``           all the sizes
"""
