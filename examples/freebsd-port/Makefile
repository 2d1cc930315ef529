PORTNAME=	rlockout
DISTVERSION=	0.1.0
CATEGORIES=	security
# The publisher fills in MASTER_SITES, MAINTAINER and WWW.
#MASTER_SITES=

#MAINTAINER=
COMMENT=	Log filter that adds password guessers to a firewall table
#WWW=

LICENSE=	BSD2CLAUSE
LICENSE_FILE=	${WRKSRC}/LICENSE

USES=		cargo

SUB_FILES=	pkg-message

PORTEXAMPLES=	*

OPTIONS_DEFINE=	EXAMPLES

# The default would put the program into bin.
do-install:
	${INSTALL_PROGRAM} ${CARGO_TARGET_DIR}/release/rlockout ${STAGEDIR}${PREFIX}/sbin
	${INSTALL_MAN} ${WRKSRC}/man/rlockout.conf.5 ${STAGEDIR}${PREFIX}/share/man/man5
	${INSTALL_MAN} ${WRKSRC}/man/rlockout.8 ${STAGEDIR}${PREFIX}/share/man/man8
	@${MKDIR} ${STAGEDIR}${PREFIX}/share/bash-completion/completions \
		${STAGEDIR}${PREFIX}/share/zsh/site-functions
	${INSTALL_DATA} ${WRKSRC}/examples/completions/rlockout.bash \
		${STAGEDIR}${PREFIX}/share/bash-completion/completions/rlockout
	${INSTALL_DATA} ${WRKSRC}/examples/completions/_rlockout \
		${STAGEDIR}${PREFIX}/share/zsh/site-functions

do-install-EXAMPLES-on:
	@${MKDIR} ${STAGEDIR}${EXAMPLESDIR}
	${CP} -R ${WRKSRC}/examples/. ${STAGEDIR}${EXAMPLESDIR}

.include <bsd.port.mk>
