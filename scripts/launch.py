"""One batch over several processes. Start each as: launch.py HOST:PORT PROCESSES NUMBER"""

import sys

import jax

import moga_jax as moga

address, count, number = sys.argv[1:]
jax.distributed.initialize(address, int(count), int(number), coordinator_bind_address=address)
print(moga.minimize_batch(moga.problems.zdt1(), seeds=range(64)))  # all 64, in every process
