"""A Flask app with a client at module level, for gunicorn to load before it forks."""

import os

from flask import Flask

from amrita_trio.durable import Client
from tests.support.clients import Order

client = Client(os.environ["SHOP_STORE"])
client.start("orders", "preloaded", Order())  # So the workers inherit a thread and connections.
app = Flask(__name__)


@app.post("/orders/<run_id>")
def place_order(run_id):
    return {"is_new": client.start("orders", run_id, Order()), "pid": os.getpid()}
