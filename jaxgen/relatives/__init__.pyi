from .labelled import inverse_relationship as inverse_relationship, relationship_matrix as relationship_matrix
from .summary import PedigreeSummary as PedigreeSummary, summarise_pedigree as summarise_pedigree
