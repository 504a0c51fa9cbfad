"""One open page. Its Shiny session carries actions to the hub, and screens back."""

from shiny import Inputs, Outputs, Session, reactive

from pcrbayes.app.hub import Hub, Tab


def connect(hub: Hub, input: Inputs, _: Outputs, session: Session) -> None:
    """The session holds no answer of its own, so a second tab or a reload can change none."""
    tab = Tab(session.send_custom_message)
    hub.tabs.add(tab)
    session.on_ended(lambda: hub.tabs.discard(tab))

    @reactive.effect
    @reactive.event(input.action)
    def _act() -> None:
        if isinstance(message := input.action(), dict):
            hub.begin(hub.receive(tab, message))
