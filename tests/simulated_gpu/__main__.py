"""Run the gpuseg command on the simulated GPU: python -m simulated_gpu doctor --gpu"""

import sys

import simulated_gpu
from gpuseg import cli

simulated_gpu.started()
sys.exit(cli.run())
