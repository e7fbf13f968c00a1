# /etc/tollway/controller.yaml: the options of `tollway serve`, without their dashes.
scenario: network.yaml
state: /var/lib/tollway/state.db
token: {file: token}
# The switches and the agents connect here. 0.0.0.0:6653 lets in those of other machines.
openflow: 127.0.0.1:6653
