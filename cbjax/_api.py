from cbjax.copulas import *
from cbjax.severities import *
from cbjax.model import CombBernoulli
from cbjax.errors import *
