# Stands in for the ports framework: the variables that the port uses, set in the framework's order.

PREFIX?=	/usr/local
PORTSDIR=	/usr/ports
FILESDIR=	${.CURDIR}/files
DISTNAME=	${PORTNAME}-${DISTVERSION}
EXTRACT_SUFX=	.tar.gz
WRKSRC=		${WRKDIR}/source
STAGEDIR=	${WRKDIR}/stage
EXAMPLESDIR=	${PREFIX}/share/examples/${PORTNAME}

INSTALL_PROGRAM=	install -m 555
INSTALL_SCRIPT=		install -m 555
INSTALL_DATA=		install -m 644
INSTALL_MAN=		install -m 444
MKDIR=			mkdir -p
REINPLACE_CMD=		sed -i.bak

# As USES=cargo does.
.include "${.CURDIR}/Makefile.crates"
CARGO_TARGET_DIR=	${WRKDIR}/target
DISTFILES+=		${CARGO_CRATES:@crate@rust/crates/${crate}.crate@}

DISTFILES?=	${DISTNAME}${EXTRACT_SUFX}
UID_FILES?=	${PORTSDIR}/UIDs
GID_FILES?=	${PORTSDIR}/GIDs
