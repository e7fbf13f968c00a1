# /etc/tollway/agent.yaml: the options of `tollway agent`, without their dashes.
scenario: network.yaml
datacenter: lab
controller: [192.0.2.1:6653]
secrets: agents.txt
interface: [nat=eth1, firewall=eth2]
