from beam_sketches.store.description import Description as Description
from beam_sketches.store.scopes import Scope as Scope
