PORTNAME=	rlockout
DISTVERSION=	0.1.0
CATEGORIES=	security
# The publisher fills in MASTER_SITES, MAINTAINER and WWW.
#MASTER_SITES=
# USES=cargo adds the crates to DISTFILES, which then gets no default.
DISTFILES=	${DISTNAME}${EXTRACT_SUFX}

#MAINTAINER=
COMMENT=	Log filter that adds password guessers to a firewall table
#WWW=

LICENSE=	BSD2CLAUSE
LICENSE_FILE=	${WRKSRC}/LICENSE

USES=		cargo
USE_RC_SUBR=	rlockout

# Cargo.toml leaves debugging information out of the profile that WITH_DEBUG builds.
CARGO_ENV=	CARGO_PROFILE_DEV_DEBUG=true

SUB_FILES=	pkg-message

USERS=		_rlockout
GROUPS=		_rlockout
# Needed until the ports tree's own files have the user, whose entry there comes first.
UID_FILES=	${PORTSDIR}/UIDs ${FILESDIR}/UIDs
GID_FILES=	${PORTSDIR}/GIDs ${FILESDIR}/GIDs

PORTEXAMPLES=	*

OPTIONS_DEFINE=	EXAMPLES

post-patch:
	@${REINPLACE_CMD} -e 's|/usr/local/sbin|${PREFIX}/sbin|' \
		-e 's|/usr/local/share/examples/rlockout|${EXAMPLESDIR}|' \
		${WRKSRC}/examples/bsd/syslog.conf ${WRKSRC}/examples/notify/*.sh

# The default would put the program into bin.
do-install:
	${INSTALL_PROGRAM} ${CARGO_TARGET_DIR}/${WITH_DEBUG:Ddebug:Urelease}/rlockout \
		${STAGEDIR}${PREFIX}/sbin
	${INSTALL_MAN} ${WRKSRC}/man/rlockout.conf.5 ${STAGEDIR}${PREFIX}/share/man/man5
	${INSTALL_MAN} ${WRKSRC}/man/rlockout.8 ${STAGEDIR}${PREFIX}/share/man/man8
	@${MKDIR} ${STAGEDIR}${PREFIX}/share/bash-completion/completions \
		${STAGEDIR}${PREFIX}/share/zsh/site-functions
	${INSTALL_DATA} ${WRKSRC}/examples/packaging/completions/rlockout.bash \
		${STAGEDIR}${PREFIX}/share/bash-completion/completions/rlockout
	${INSTALL_DATA} ${WRKSRC}/examples/packaging/completions/_rlockout \
		${STAGEDIR}${PREFIX}/share/zsh/site-functions

do-install-EXAMPLES-on:
	@${MKDIR} ${STAGEDIR}${EXAMPLESDIR}/bsd ${STAGEDIR}${EXAMPLESDIR}/notify
.for file in auth.log own-rules.conf bsd/README.md bsd/crontab bsd/pf.conf bsd/syslog.conf
	${INSTALL_DATA} ${WRKSRC}/examples/${file} ${STAGEDIR}${EXAMPLESDIR}/${file}
.endfor
	${INSTALL_SCRIPT} ${WRKSRC}/examples/notify/*.sh ${STAGEDIR}${EXAMPLESDIR}/notify

.include <bsd.port.mk>
