"""Chromium, driven through its debugging pipe, with the mouse, a finger and the keys as a reader has them."""

import json
import os
import select
import subprocess
import sys
import time

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync --hide-scrollbars --remote-debugging-pipe"
)
#: Chromium reads descriptor 3 and writes to 4.
LAUNCH = "import os, sys; os.dup2(0, 3); os.dup2(1, 4); os.dup2(2, 1); os.execv(sys.argv[1], sys.argv[1:])"
KEYS = {"Backspace": 8, "Tab": 9, "Enter": 13, "ArrowLeft": 37, "ArrowUp": 38, "ArrowRight": 39, "ArrowDown": 40}


class Browser:
    def __init__(self, program, profile):
        flags = [*FLAGS.split(), f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen([sys.executable, "-c", LAUNCH, program, *flags], bufsize=0, **pipes)
        self.unread, self.events, self.session = b"", [], {}
        target = self.send("Target.createTarget", url="about:blank")
        self.session = self.send("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.send(f"{domain}.enable")

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium does not answer."
            chunk = self.process.stdout.read(2**20)
            assert chunk, "Chromium has stopped."
            self.unread += chunk
        message, self.unread = self.unread.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]

    def send(self, method, **params):
        self.process.stdin.write(
            json.dumps({"id": 1, "method": method, "params": params, **self.session}).encode() + b"\0"
        )
        while "id" not in (message := self.receive()):
            pass
        return message["result"]

    def open(self, path, width=1200, link=""):
        self.send("Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=False)
        self.send("Emulation.setTouchEmulationEnabled", enabled=width < 600)
        self.leave()
        self.load("Page.navigate", url=path.as_uri() + link)

    def leave(self):
        self.events.clear()
        self.send("Page.navigate", url="about:blank")
        while not self.seen("Page.loadEventFired"):
            self.receive()

    def load(self, method, **params):
        """Make the browser load a page, and wait until its script has drawn it."""
        self.events.clear()
        self.send(method, **params)
        while not self.seen("Page.frameNavigated"):
            self.receive()
        self.wait_for("performance.getEntriesByName('drawn').length")

    def wait_for(self, condition):
        deadline = time.monotonic() + 120
        while not self.run(condition):
            assert not self.faults()
            assert time.monotonic() < deadline, f"Still false: {condition}"
            time.sleep(0.02)

    def back(self, step=-1):
        """Press Back, or with a step of 1 Forward."""
        if self.run("location.href") == "about:blank":
            history = self.send("Page.getNavigationHistory")
            self.load("Page.navigateToHistoryEntry", entryId=history["entries"][history["currentIndex"] + step]["id"])
        else:
            moved = f"new Promise((done) => {{ addEventListener('popstate', () => done()); history.go({step}); }})"
            self.run(moved, awaitPromise=True)

    def seen(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def run(self, expression, **options):
        answer = self.send("Runtime.evaluate", expression=expression, returnByValue=True, **options)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        return self.run(f"[...document.querySelectorAll({selector!r})].map((node) => node.textContent)")

    def attributes(self, selector, name):
        return self.run(f"[...document.querySelectorAll({selector!r})].map((node) => node.getAttribute({name!r}))")

    def centre(self, selector):
        """Scroll to an element if need be, and give its place in the window."""
        return self.run(
            f"""(node => {{
                node.scrollIntoView({{ block: "nearest" }});
                const [{{ x, y, width, height }}] = node.getClientRects();
                return {{ x: x + width / 2, y: y + height / 2 }};
            }})(document.querySelector({selector!r}))"""
        )

    def click(self, selector):
        self.click_at(**self.centre(selector))

    def click_at(self, x, y):
        for kind in ("mousePressed", "mouseReleased"):
            self.send("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def tap(self, x, y):
        self.run("window.tapped = false; addEventListener('click', () => (window.tapped = true), { once: true })")
        self.send("Input.dispatchTouchEvent", type="touchStart", touchPoints=[{"x": x, "y": y}])
        self.send("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
        self.wait_for("window.tapped")

    def press(self, *keys):
        for key in keys:
            text = {"text": "\r"} if key == "Enter" else {}
            self.send("Input.dispatchKeyEvent", type="keyDown", key=key, windowsVirtualKeyCode=KEYS[key], **text)
            self.send("Input.dispatchKeyEvent", type="keyUp", key=key, windowsVirtualKeyCode=KEYS[key])

    def type(self, selector, text):
        self.run(f"document.querySelector({selector!r}).focus(); document.activeElement.select()")
        if text:
            self.send("Input.insertText", text=text)
        else:
            self.press("Backspace")

    def choose(self, selector, text):
        """Choose from a menu. Its list is no part of the page, and cannot be clicked from here."""
        self.run(
            f"""(menu => {{
                [...menu.options].find((option) => option.text === {text!r}).selected = true;
                for (const kind of ["input", "change"]) menu.dispatchEvent(new Event(kind, {{ bubbles: true }}));
            }})(document.querySelector({selector!r}))"""
        )

    def download(self, selector, folder):
        """Click, and give the file that the browser saves."""
        time.sleep(0.12)  # Chromium ignores more than ten downloads in a second
        self.events.clear()
        self.send("Page.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
        self.run(f"document.querySelector({selector!r}).click()", userGesture=True)
        while not any(event["state"] == "completed" for event in self.seen("Page.downloadProgress")):
            self.receive()
        return folder / self.seen("Page.downloadWillBegin")[0]["suggestedFilename"]

    def faults(self):
        """Give the script's errors, and what the browser logged, such as a breach of the page's policy."""
        return self.seen("Runtime.exceptionThrown", "Log.entryAdded")

    def close(self):
        self.process.terminate()
        self.process.communicate()
