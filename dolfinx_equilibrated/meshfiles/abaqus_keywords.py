"""The keywords and the types of element of Abaqus and CalculiX, by what they do to a mesh."""

import re

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.meshfiles import shapes

#: The keywords that are read, and the options that they may have.
READ = {
    "PART": {"NAME"},
    "INSTANCE": {"NAME", "PART"},
    "SYSTEM": set(),
    "NODE": {"NSET", "SYSTEM"},
    "ELEMENT": {"TYPE", "ELSET"},
    "NSET": {"NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"},
    "ELSET": {"ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"},
}
#: Constraints and contacts, through which the model conducts where its mesh does not.
LINKS = re.compile(
    "EQUATION|MPC|NETWORKMPC|CONTACT|CONTACTPAIR|(KINEMATIC|DISTRIBUTING|SHELLTOSOLID)?COUPLING"
    "|EMBEDDEDELEMENT|RIGIDBODY|FASTENER|MATRIXASSEMBLE"
)
# How the keywords begin that leave the mesh alone.
_BEGINNINGS = (
    # The run, its steps and its output.
    "HEADING PREPRINT RESTART PARAMETER PHYSICALCONSTANTS CONSTRAINT CONTROLS NOANALYSIS UNITS "
    "ASSEMBLY END AMPLITUDE TIMEPOINTS FILTER OUTPUT NODEPRINT NODEFILE NODEOUTPUT ELPRINT ELFILE "
    "ELEMENTOUTPUT FILEFORMAT INTEGRATEDOUTPUT MONITOR PRINT PSD SPECTRUM EVENTSERIES TABLE "
    "PROPERTYTABLE TYPE DESIGN GEOMETRICTOLERANCE CORRELATIONLENGTH ADAPTIVEMESH SUBMODEL "
    "SUBSTRUCTUREDIRECTORY SUBCYCLING COSIMULATION CO-SIMULATION MAPSOLUTION "
    # Conditions and loads.
    "BOUNDARY INITIAL TEMPERATURE FIELD FILM RADIAT SFILM SRADIATE CFLUX DFLUX DSFLUX CLOAD DLOAD "
    "DSLOAD FOUNDATION CAVITY EMISSIVITY VIEWFACTOR VALUESATINFINITY AQUA WAVE WIND INCIDENTWAVE "
    "IMPEDANCE PRE-TENSION RETAINED TRANSFORM RELEASE CYCLIC PERIODIC SLIDELINE "
    # Properties of elements and of contacts.
    "ORIENTATION DISTRIBUTION DISTRIBUTING KINEMATIC NORMAL NODALTHICKNESS SECTION REBAR HOURGLASS "
    "TRANSVERSESHEAR CENTROID SHEAR BEAM MEMBRANE MASS NONSTRUCTURALMASS ROTARYINERTIA SPRING "
    "DASHPOT HEATCAP CONNECTOR JOINT GASKET GAP CONTACT FRICTION CLEARANCE INTERFACE COHESIVE "
    "SURFACEINTERACTION SURFACEBEHAVIOR SURFACEPROPERTY SURFACESMOOTHING FASTENERPROPERTY USER UEL "
    "ENRICHMENT FRACTURE FLUID MATRIX ELEMENTPROGRESSIVE "
    # Materials.
    "MATERIAL DENSITY CONDUCTIVITY SPECIFIC LATENTHEAT HEATGENERATION INELASTICHEAT JOULEHEAT "
    "EXPANSION ELASTIC HYPER HYPO ANISOTROPIC VISCO PLASTIC DEFORMATIONPLASTICITY CREEP SWELLING "
    "DAMAGE DAMPING DEPVAR RATE RATIOS POTENTIAL MOHRCOULOMB DRUCKERPRAGER CAP CLAY CONCRETE "
    "BRITTLE CASTIRON CRUSHABLEFOAM LOWDENSITYFOAM SOFTROCK TENSION TENSILE FAIL POROUS VOID EOS "
    "DETONATION REACTIONRATE GAS MULLINS HYSTERESIS UNIAXIAL BIAXIAL PLANARTEST VOLUMETRIC "
    "TRIAXIAL COMBINEDTEST SIMPLESHEAR TRS ANNEAL ORNL CYCLED SUPERELASTIC FABRIC LOADINGDATA "
    "UNLOADINGDATA PERMEABILITY SORPTION MOISTURE GEL DIFFUSIVITY SOLUBILITY KAPPA ELECTRICAL "
    "DIELECTRIC PIEZO MAGNETIC NONLINEARBH PERMANENTMAGNET ACOUSTIC MOLECULARWEIGHT CAPACITY"
)
_OTHERS = tuple(_BEGINNINGS.split())

# For each family of element types, a pattern that finds a digit or two, and the shapes by those.
_PLANE = {3: shapes.TRIANGLE, 6: shapes.TRIANGLE} | dict.fromkeys((4, 8, 9), shapes.QUADRILATERAL)
_SOLIDS = {
    **dict.fromkeys((4, 10), shapes.TETRAHEDRON),
    **dict.fromkeys((8, 20), shapes.HEXAHEDRON),
    **dict.fromkeys((6, 15), shapes.PRISM),
    5: shapes.PYRAMID,
}
#: Shells and membranes, which have two faces besides their edges.
SHELLS = re.compile(r"(?:[A-Z]*M3D|R3D|D?S|STRI)(\d)[A-Z5]*")
_FAMILIES = {
    re.compile(r"(?:[A-Z]*C3D|[FQ]3D|SC|CSS)(\d+)[A-UW-Z]*"): _SOLIDS,
    re.compile(r"(?:[A-Z]*C2D|CPS|CPEG?|[A-Z]*CG?AX)(\d)[A-Z]*"): _PLANE,
    SHELLS: _PLANE,
    re.compile(r"(?:T[23]D|R2D|RB[23]D|DCC?1D|RAX)(\d)[A-Z]*"): {2: shapes.LINE, 3: shapes.LINE},
}
# The digit of beams and of shells of revolution is their order. Cubic ones have two nodes.
_BEAMS = re.compile(r"(?:B[23]|PIPE[23]|D?SAX|MG?AX)([123])[A-Z]*")
#: Types of element that have no volume.
LUMPED = re.compile(r"MASS|ROTARYI|HEATCAP|D|(SPRING|DASHPOT|D?GAP|CONN|DCOUP|JOINT|ITS)\w*")


def is_passed_over(keyword: str) -> bool:
    """Whether a keyword is known to leave the mesh alone."""
    return keyword.startswith(_OTHERS) or keyword.endswith(("SECTION", "SECTIONS"))


def element_of(kind: str) -> shapes.Element:
    """The element of one of Abaqus's types."""
    if order := _BEAMS.fullmatch(kind):
        return shapes.vtk_element(shapes.LINE, 3 if order[1] == "2" else 2)
    for pattern, by_count in _FAMILIES.items():
        if (count := pattern.fullmatch(kind)) and int(count[1]) in by_count:
            return shapes.vtk_element(by_count[int(count[1])], int(count[1]))
    raise shapes.unsupported(f"elements of the type {quoted(kind)}")
